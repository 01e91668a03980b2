"""Covariance robust to correlation between rows that are near each other on the globe."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from polars_econ.aggregate.totals import cross, totals
from polars_econ.covariance.base import Covariance, Vcov, shown
from polars_econ.covariance.neighbours import neighbour_sums
from polars_econ.covariance.sandwich import ratio, sandwich, scaled
from polars_econ.covariance.scores import Scores
from polars_econ.engines.session import session
from polars_econ.errors import EconError, choice
from polars_econ.expr.tree import ONE, Array, Expr, call, col, max_of, min_of
from polars_econ.formula.columns import Columns
from polars_econ.sample.sample import Sample

SpatialKernel: TypeAlias = Literal["bartlett", "uniform"]

_KERNELS: dict[str, Callable[[Expr], Expr]] = {
    "bartlett": lambda x: call("greatest", 1.0 - x, 0.0),
    "uniform": lambda x: ONE,
}
_LATITUDE_NAME = re.compile(r"(?<![a-z])lat(itude)?(?![a-z])", re.IGNORECASE)
_LONGITUDE_NAME = re.compile(r"(?<![a-z])(lng|lon|long|longitude)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class Conley(Vcov):
    """Errors robust to spatial correlation: V = c · B (Σ_ij k(d_ij/cutoff) s_i s_j′) B′, over pairs within the cutoff.

    d is the great-circle distance on a sphere of radius 6,371 km. Rows at one location have weight 1 whatever their
    time, so in a panel the errors allow for any serial correlation too.

    Parameters
    ----------
    lat, lon
        Columns in degrees: latitudes from −90 to 90, and longitudes from −180 to 180 or from 0 to 360.
    cutoff_km
        Rows that are farther apart are taken as independent.
    kernel
        ``"bartlett"``, k(x) = 1 − x, or ``"uniform"``, k(x) = 1.
    adjust
        Whether c is N/(N−K) or 1.

    Raises
    ------
    EconError
        For an unknown kernel or a cutoff that is not positive; in a fit, for coordinates out of range or swapped.

    Notes
    -----
    Least squares tests with N − K degrees of freedom. Negative eigenvalues are set to zero, with a warning. The source
    is Conley (1999), Journal of Econometrics 92.

    Examples
    --------
    >>> plants = grunfeld.with_columns(lat=40 + pl.col("firm") / 2, lon=-80.0)
    >>> fit = plants.econ.reg("inv ~ value + capital", vcov=pe.Conley("lat", "lon", cutoff_km=100))
    >>> round(fit.se["value"], 4)
    0.0099
    """

    lat: str
    lon: str
    cutoff_km: float
    kernel: SpatialKernel = "bartlett"
    adjust: bool = True

    def __post_init__(self) -> None:
        if not (isinstance(self.lat, str) and isinstance(self.lon, str)) or self.lat == self.lon:
            raise EconError(
                f"Conley takes the names of two columns, as in pe.Conley('lat', 'lon', 100); got {self.lat!r} and "
                f"{self.lon!r}."
            )
        if _is_named_as(self.lat, _LONGITUDE_NAME) and _is_named_as(self.lon, _LATITUDE_NAME):
            raise EconError(f"The coordinates look swapped. {self._how_to_swap}")
        cutoff: object = self.cutoff_km
        if isinstance(cutoff, bool) or not isinstance(cutoff, Real) or not 0 < float(cutoff) < math.inf:
            raise EconError(f"cutoff_km must be a positive number of kilometres; got {cutoff!r}.")
        object.__setattr__(self, "cutoff_km", float(cutoff))
        object.__setattr__(self, "kernel", choice("kernel", self.kernel, _KERNELS))
        if not isinstance(self.adjust, bool):
            raise EconError(f"Conley's adjust is True or False; got {self.adjust!r}.")

    @property
    def _how_to_swap(self) -> str:
        return f"Latitude comes first: write pe.Conley({self.lon!r}, {self.lat!r}, ...)."

    def required_columns(self, columns: Columns) -> tuple[str, ...]:
        self._coordinates(columns)  # raises unless they are numbers
        return (self.lat, self.lon)

    def _coordinates(self, columns: Columns) -> tuple[Expr, Expr]:
        return columns.number(col(self.lat)), columns.number(col(self.lon))

    @property
    def waives_rank(self) -> bool:
        return not self.adjust

    def unadjusted(self) -> Vcov:
        return replace(self, adjust=False)

    def meat(self, scores: Scores) -> Array:
        return self._meats([scores]).by_model[0]

    def covariance(self, scores: Scores) -> Covariance:
        return self.covariances([scores])[0]

    def covariances(self, models: Sequence[Scores]) -> list[Covariance]:
        meats, locations = self._meats(models)
        return [self._from_meat(scores, meat, locations) for scores, meat in zip(models, meats, strict=True)]

    def _meats(self, models: Sequence[Scores]) -> _SpatialMeats:
        """The pairs are found once, for the scores of all the models."""
        sample = models[0].sample
        keys = (col(self.lat), col(self.lon))
        latitude, longitude = self._coordinates(sample.columns)
        blocks = [scores.summed(keys) for scores in models]
        with session(sample.source):
            self._check_coordinates(sample)
            sums = neighbour_sums(
                sample.table.group(*keys),
                latitude=latitude,
                longitude=longitude,
                columns=[column for block in blocks for column in block],
                cutoff_km=self.cutoff_km,
                kernel=_KERNELS[self.kernel],
            )
            meats = []
            start = 0
            for block in blocks:
                places = slice(start, start + len(block))
                half = cross(sums.table, sums.own[places], sums.around[places])
                meats.append(half + half.T)
                start = places.stop
        return _SpatialMeats(meats, sums.points)

    def _check_coordinates(self, sample: Sample) -> None:
        extremes = [extreme(value) for value in self._coordinates(sample.columns) for extreme in (min_of, max_of)]
        south, north, west, east = totals(sample.table, extremes)
        in_degrees = "Give degrees, not projected coordinates, and set codes for missing values to null."
        if south < -90 or north > 90:
            fits_swapped = -180 <= south <= north <= 360 and -90 <= west <= east <= 90
            remedy = f"The coordinates may be swapped. {self._how_to_swap}" if fits_swapped else in_degrees
            raise EconError(
                f"Latitudes lie between −90 and 90, and {self.lat!r} runs from {south:.10g} to {north:.10g}. {remedy}"
            )
        if west < -180 or east > 360:
            raise EconError(
                f"Longitudes lie between −180 and 360, and {self.lon!r} runs from {west:.10g} to {east:.10g}. "
                f"{in_degrees}"
            )
        if south == north and west == east:
            raise EconError("The sample has only one location, and Conley errors need at least two. Use vcov='HC1'.")

    def _from_meat(self, scores: Scores, meat: Array, locations: int) -> Covariance:
        factor = ratio(scores.nobs, scores.residual_df) if self.adjust else np.ones(())
        root = sandwich(scores.bread, meat, indefinite_from=f"Conley's {self.kernel} kernel")
        detail = f"N/(N−K) = {shown(factor)}" if self.adjust else "no factor"
        return Covariance(
            kind=self,
            root=scaled(root, factor),
            df=scores.degrees(scores.residual_df),
            description=f"spatial (Conley), {self.kernel} kernel, cutoff: {shown(self.cutoff_km)} km, "
            f"locations: {shown(locations)}, {detail}",
            max_rank=locations - 1,
        )

    def label(self, errors: Covariance, rename: Callable[[str], str] = str) -> str:
        return f"Conley ({shown(self.cutoff_km)} km)"

    def why_no_variance(self) -> str:
        return "Scores cancel when the cutoff spans all of a term's rows, and a negative variance is clipped to zero"


class _SpatialMeats(NamedTuple):
    by_model: list[Array]
    locations: int


def _is_named_as(name: str, coordinate: re.Pattern[str]) -> bool:
    """Whether the name mentions this coordinate, and not the other."""
    return [pattern for pattern in (_LATITUDE_NAME, _LONGITUDE_NAME) if pattern.search(name)] == [coordinate]
