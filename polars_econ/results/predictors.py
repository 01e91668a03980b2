"""A fit's predictor, made ready for rows that were not in its sample."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from polars_econ.aggregate.totals import source_changed
from polars_econ.engines.session import session, snapshot
from polars_econ.engines.sources import open_source
from polars_econ.errors import EconError, listing
from polars_econ.estimators.estimate import Estimate, Predictor
from polars_econ.estimators.identification import find_collinearity, linked_levels
from polars_econ.expr.tree import ONE, TRUE, walk
from polars_econ.sample.sample import Sample

UNKNOWN_TIMES = "Periods are counted among the new data's own times, so a lag reaches across any time that they lack."


def sample_predictor_of(estimate: Estimate) -> Predictor:
    """As the model gives it, which is enough for the rows of the sample."""
    if estimate.stored_predictor:
        return estimate.stored_predictor
    model = estimate.model
    with session(model.sample.source):
        return model.predictor()


def source_predictor_of(estimate: Estimate) -> Predictor:
    """For the rows of the fit's own source, which must not have changed."""
    sample = estimate.model.sample
    with session(sample.source):
        if list(open_source(sample.source.native).schema) != list(sample.source.schema):
            raise source_changed()
        predictor = sample_predictor_of(estimate)
        if not predictor.effects:  # those were just summed from the sample, which verified it
            sample.verify()
        return predictor if sample.keep is TRUE else _identified_only(predictor, estimate, sample)


def predictor_of(estimate: Estimate) -> Predictor:
    """For any rows. Without effects it outlasts the source, with caveats for what only the source could tell."""
    if estimate.stored_predictor:
        return estimate.stored_predictor
    sample = estimate.model.sample
    with session(sample.source):
        predictor = sample_predictor_of(estimate)
        if predictor.effects:
            return with_fixed_times(_identified_only(predictor, estimate, sample), sample)
    try:
        with session(sample.source):
            return with_fixed_times(_identified_only(predictor, estimate, sample), sample)
    except EconError:
        return _unchecked(predictor, estimate)


def _unchecked(predictor: Predictor, estimate: Estimate) -> Predictor:
    """With a caveat for each check that needed the source."""
    caveats = []
    if estimate.collinear:
        caveats.append(dropped_terms_caveat(estimate.collinear))
    if predictor.panel.times is not None and _has_lags(predictor):
        caveats.append(UNKNOWN_TIMES)
    explained = tuple(f"The fit's source has changed or cannot be read. {caveat}" for caveat in caveats)
    return _without_times(replace(predictor, caveats=explained))


def dropped_terms_caveat(names: Collection[str]) -> str:
    return (
        f"Predictions take the coefficients of {listing(names)}, dropped as collinear, to be zero. They mean nothing "
        "for a row that breaks the collinearity. Fit the model without those terms to say that they are zero."
    )


def _identified_only(predictor: Predictor, estimate: Estimate, sample: Sample) -> Predictor:
    """Null where the prediction would depend on which term was dropped, or on how the effects were normalised."""
    known = predictor.known & linked_levels(sample, predictor.effects) if predictor.effects else predictor.known
    unchecked = [name for name in estimate.collinear if name not in dict(predictor.columns)]
    # A constant may be estimated without being a term, as part of a curve.
    kept = [column for column in predictor.columns if column.name in estimate.terms or column.expr is ONE]
    if dropped := [column for column in predictor.columns if column not in kept]:
        collinearity = find_collinearity(sample, kept, dropped)
        known &= collinearity.holds()
        unchecked += collinearity.unexplained
    return replace(predictor, known=known, caveats=(dropped_terms_caveat(unchecked),) if unchecked else ())


def _has_lags(predictor: Predictor) -> bool:
    exprs = [predictor.index, predictor.known, predictor.outcome, *predictor.extras.values()]
    return any(expr.op == "lag" for expr in walk(expr for expr in exprs if expr is not None))


def _without_times(predictor: Predictor) -> Predictor:
    return replace(predictor, panel=replace(predictor.panel, times=None))


def with_fixed_times(predictor: Predictor, sample: Sample) -> Predictor:
    """With the times that lags are counted among, as the source has them now; or without, if there is no lag."""
    times = predictor.panel.times
    if times is None or not _has_lags(predictor):
        return _without_times(predictor)
    sample.verify()
    return replace(predictor, panel=replace(predictor.panel, times=snapshot(times, times.keys)))
