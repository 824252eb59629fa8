"""Where a solver's answer becomes an estimate, or none. The streaming, outage and offline solvers all end here.

    quorum      how far any one site may move an answer
    stand_ins   what becomes of an outage's answer that lacks two sites that agree
    physics     a three-phase set moves as one, and FREQ agrees with the angle
    bounds      each kind of channel's range, and the 95% bound
    limits      how long a channel may be estimated, and how well

Kernels call `quorum` and `bounds`, so what they share is written to work on numbers and on arrays alike.
"""
