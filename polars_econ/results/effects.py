"""The values of absorbed effects, as frames."""

from __future__ import annotations

from collections.abc import Mapping

import polars as pl

from polars_econ.engines.session import collect, session
from polars_econ.errors import EconError, listing, warn
from polars_econ.estimators.estimate import Estimate, FittedEffect
from polars_econ.estimators.identification import arbitrary_effects
from polars_econ.results.predictors import sample_predictor_of
from polars_econ.sample.sample import Sample


def fixef(estimate: Estimate) -> dict[str, pl.DataFrame]:
    if not estimate.absorbed:
        return {}
    if estimate.stored_predictor:
        return {effect.key.name: _frame(effect) for effect in estimate.stored_predictor.effects}
    sample = estimate.model.sample
    _warn_of_arbitrary_effects(sample)
    effects = sample_predictor_of(estimate).effects
    return {effect.key.name: in_source_types(_frame(effect), sample.source.schema) for effect in effects}


def _frame(effect: FittedEffect) -> pl.DataFrame:
    if "effect" in effect.key.columns:
        raise EconError("An absorbed column is named 'effect', as fixef()'s values are. Rename it and fit again.")
    frame = collect(effect.table, [*effect.key.exprs, effect.value])
    frame = frame.sort(frame.columns[:-1])
    frame.columns = [*effect.key.columns, "effect"]
    return frame


def _warn_of_arbitrary_effects(sample: Sample) -> None:
    with session(sample.source):
        names = arbitrary_effects(sample)
    if names:
        warn(
            f"The effects of {listing(names)} overlap with other absorbed effects, as when one nests another, with "
            "age, period and cohort, or with trends beside time effects. Only their sums are identified, and these "
            "values are one solution of many."
        )


def in_source_types(frame: pl.DataFrame, schema: Mapping[str, pl.DataType]) -> pl.DataFrame:
    """Keys that join back to the source: categories come from the engine as text."""

    def cast_back(column: pl.Series) -> pl.Series:
        return column.cast(schema[column.name]) if column.dtype == pl.String and column.name in schema else column

    return pl.DataFrame([cast_back(column) for column in frame])
