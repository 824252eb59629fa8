"""The default streaming method. `recovery.model.Model` is the way in, and docs/method.md gives the whole argument.

Each stage corrects the one before, so a model that has learnt nothing is rotating hold:

    forecast/     a channel from its own past, and that of its PMU
    neighbours/   that forecast, moved by how far the live PMUs have departed from theirs
    ../blackout/  in their place when nothing is live, the Page matrix stacked across channels
    gaps          these together, bent to meet the far side of the gap if it is known

`estimator` joins them, and `schedule` spreads their learning over the slots. The letters are the same throughout:

    x[t]   a channel's measurement at slot t       a      the last slot that was measured, the gap's anchor
    d[t]   its step, x[t] - x[t-1]                 h      slots ahead of the anchor: the gap's age
    r      rotating hold's step, its turn          z      its page
    w[h]   its weights                             f[h]   its forecast's correction to rotating hold
    s      a surprise, in deviations               C      the correlation of a group's surprises
"""
