"""Standing corrections of a PMU's wiring and names. They come first, so nothing else sees the data as it was sent.

resolving      the user's tables, which speak of names, as a `Wiring` for each PMU
configuration  the corrected configuration, and how it declares what was done
frames         the corrected data frames
links          all that, for each link of a running engine
"""
