"""What an output may do to its finished frames: change their form, derive and choose channels, add bounds, filter.

    frame -> `reading` -> `decimation`, if it filters -> `encoding` -> frame

`configuration` decides what the new frames carry, and `stage` is all that an output sees.
"""
