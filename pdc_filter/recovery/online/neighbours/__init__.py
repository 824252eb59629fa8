"""A channel from the PMUs that are live.

grouping      which channels may inform each other
surprises     how far each has departed from what was expected of it
covariance    how a group's surprises have gone together
witnesses     which few live channels say most about a lost PMU
conditional   the mean of its surprises, given theirs, within the limits of `guards`
influence     that answer, made safe against any one PMU
"""
