"""Stands in for a PMU that is away for seconds or minutes, from the PMUs that are still live.

docs/outages.md gives the method. In the order of the work:

    learning    `coarse` keeps the history, `witnesses` chooses them, and `relation` and `frequency` learn
    estimating  `weighting` cross-checks the witnesses, `estimating` applies the relation, `bound` says how well
    live        `register` knows which outages are open, `joint` estimates all at once, `streaming` schedules both
    recorded    `scanner` reads ahead and makes `bridges`, which fall back on a `course`
"""
