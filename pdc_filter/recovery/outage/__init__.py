"""Stands in for a PMU that is away for seconds or minutes, from the PMUs that are still live.

docs/outages.md gives the method. In the order of the work:

    learning    `coarse` keeps the history, `evidence` chooses the witnesses, and `relation` and `frequency` learn
    estimating  `panel` cross-checks the witnesses, `testimony` estimates, `bound` says how well, `limits` decides
    live        `register` knows which outages are open, `hearing` estimates all at once, `streaming` schedules both
    recorded    `scout` reads ahead and makes `bridges`, which fall back on a `course`; `rehearsal` serves `evaluate`
"""
