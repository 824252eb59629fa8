"""Makes estimates hang together. Solvers go channel by channel, but applications use differences and products.

    phase_sets   a three-phase set moves as one, and a sequence channel equals what its phases give
    slopes       FREQ agrees with the slope of the angle, and DFREQ with that of FREQ
    streaming    applies both to a stream

docs/estimates.md gives the rules.
"""
