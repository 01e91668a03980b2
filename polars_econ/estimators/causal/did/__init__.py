"""Staggered difference-in-differences. A *slot* is a cohort at a time, and a *cell* is a slot that has an effect.

specification   what the call asked for
clock           times and cohorts as numbers, and their names
checks          what must be constant within an entity
study           the sample, with its cohorts and times numbered
selection       which rows that is
slots           sums by slot, and the products of each cluster's sums, which give every covariance here
cells           the effects, and what averaging them needs
comparisons     Callaway–Sant'Anna: whom each cell is compared with, and when
means           ... from the slots' means, without covariates
stacked         ... or from each comparison's rows,
propensity      ... with a logit for each,
adjusted        ... and its regressions
two_way         least squares on entity and time effects
sun_abraham     ... with a dummy for each cell
imputation      ... on the untreated rows
estimator       from a call to an `Estimate`
"""
