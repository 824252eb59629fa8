"""A channel from its own past: `tracker` keeps its `pages`, `learner` fits weights, `blend` makes them safe.

`regression` and `spectrum` do the learner's arithmetic. `ahead` carries a forecast to any age of a gap.
"""
