"""Finds what is miswired in a fleet, from about a minute of its data.

    frames -> `sampling` -> for each PMU: `channels`, `phases`, `frequency` -> for all: `fleet` -> `tables`

Each check sees the data as the mends before it have left it, so that one fault is reported once. `examination` holds
that state, and `survey` runs the checks in order.
"""
