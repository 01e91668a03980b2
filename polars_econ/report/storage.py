"""Fits as JSON files. docs/reporting.md describes the format; every version of it must go on loading."""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from polars_econ.covariance.base import Covariance
from polars_econ.covariance.kinds import load_vcov
from polars_econ.errors import DataError, EconError, file_path
from polars_econ.estimators.causal.did.cells import Cells
from polars_econ.estimators.estimate import Estimate, Model, Observation
from polars_econ.report.stored_predictor import read_predictor, write_predictor
from polars_econ.report.stored_values import plain, restored
from polars_econ.results.predictors import UNKNOWN_TIMES, dropped_terms_caveat, predictor_of

FORMAT = "polars-econ fit"
VERSION = 2
#: The fields of an estimate that are tuples of names, and those that JSON holds as they are.
_NAMES = ("terms", "collinear", "base_terms")
_AS_THEY_ARE = ("method", "formula", "outcome", "nobs", "df_resid", "stats", "dropped", "absorbed")
#: The format does not store what an observation is. Where it is not a row, the start of the method's title says so.
_OBSERVATIONS: dict[str, Observation] = {
    "Between": "entity",
    "First differences": "difference",
    "Difference GMM": "difference",
    "System GMM": "difference",
    "Anderson–Hsiao": "difference",
}


def save(estimate: Estimate, path: str | os.PathLike[str]) -> None:
    path = file_path("path", path)
    fit = as_data(estimate)
    document = {"format": FORMAT, "version": VERSION, "sha256": _digest(fit), "fit": fit}
    _write_atomically(path, json.dumps(document, allow_nan=False) + "\n")


def as_data(estimate: Estimate) -> dict[str, Any]:
    """What a file or a pickle keeps of a fit, in JSON's types."""
    fit = {name: getattr(estimate, name) for name in (*_AS_THEY_ARE, *_NAMES, "coef")}
    fit["notes"] = estimate.all_notes
    fit["covariance"] = estimate.covariance and _write_covariance(estimate.covariance)
    if estimate.cells:
        fit["cells"] = estimate.cells.saved()
    if estimate.instruments:
        fit["instruments"] = estimate.instruments
    if estimate.is_event_study:
        fit["is_event_study"] = True
    try:
        fit["predictor"] = write_predictor(predictor_of(estimate))
    except DataError:
        raise
    except EconError as error:
        fit |= {"predictor": None, "cannot_predict": str(error)}
    return plain(fit)


def from_data(data: dict[str, Any], version: int) -> Estimate:
    fit = restored(data)
    if version == 1 and fit["predictor"]:
        fit["predictor"]["panel"]["times"] = None
        fit["predictor"]["caveats"] = [f"The fit was saved by an earlier release. {c}" for c in _version_1_caveats(fit)]
    return _read_fit(fit)


def _version_1_caveats(fit: dict[str, Any]) -> Iterator[str]:
    """Version 1 says neither which predictions are identified, nor which times the source had."""
    if fit["collinear"]:
        yield dropped_terms_caveat(fit["collinear"])
    levels = list(fit["absorbed"].values())
    absorbed_rank = fit["nobs"] - fit["df_resid"] - len(fit["terms"])
    is_restricted = any(note.startswith("Restricted:") for note in fit["notes"])
    if len(levels) > 1 and not is_restricted and absorbed_rank < sum(levels) - (len(levels) - 1):
        yield "Its effects are not all connected, so a prediction for levels that were never seen together may be void."
    panel = fit["predictor"]["panel"]
    has_lags = any(op == "lag" for op, _, _ in fit["predictor"]["nodes"])
    if has_lags and panel["time"] is not None and panel["every"] in (None, "observed"):
        yield UNKNOWN_TIMES


def _digest(fit: Any) -> str:
    return hashlib.sha256(json.dumps(fit, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def _write_atomically(path: Path, text: str) -> None:
    draft = path.parent / f".{uuid4().hex}.tmp"
    try:
        try:
            with draft.open("x", encoding="utf-8") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise EconError(
            f"Cannot write {str(path)!r}: {error.strerror}. Any earlier file there is unchanged."
        ) from error


def load(path: str | os.PathLike[str]) -> Estimate:
    name = repr(str(path))
    path = file_path("path", path)
    damaged = EconError(f"{name} is damaged, or is not a saved fit. Restore it from a copy, or fit and save again.")
    try:
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise EconError(f"Cannot read {name}: {error.strerror}.") from error
    except (ValueError, RecursionError):
        raise damaged from None
    if not isinstance(document, dict) or document.get("format") != FORMAT or type(document.get("version")) is not int:
        raise damaged
    if document["version"] > VERSION:
        raise EconError(
            f"{name} has format version {document['version']}, which is newer than this release reads ({VERSION}). "
            "Upgrade polars-econ."
        )
    if document["version"] < 1 or document.get("sha256") != _digest(document.get("fit")):
        raise damaged
    try:
        return from_data(document["fit"], document["version"])
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        raise damaged from None


def _read_fit(fit: dict[str, Any]) -> Estimate:
    def no_model() -> Model:
        remedy = fit.get("cannot_predict") or "Pass new= to predict() and augment()."
        raise EconError(f"A loaded fit has no data, so tests and other covariances need it fitted again. {remedy}")

    fields: dict[str, Any] = {name: fit[name] for name in _AS_THEY_ARE} | {name: tuple(fit[name]) for name in _NAMES}
    weighting, notes = _read_notes(fit["notes"])
    return Estimate(
        observation=_read_observation(fit["method"]),
        weighting=weighting,
        notes=notes,
        **fields,
        coef=np.array(fit["coef"], dtype=float),
        covariance=fit["covariance"] and _read_covariance(fit["covariance"], len(fit["terms"])),
        cells=Cells.from_saved(fit["cells"]) if "cells" in fit else None,
        instruments=tuple(fit.get("instruments", ())),
        is_event_study=fit.get("is_event_study", False),
        get_model=no_model,
        stored_predictor=fit["predictor"] and read_predictor(fit["predictor"]),
    )


def _read_observation(method: str) -> Observation:
    return next((kind for title, kind in _OBSERVATIONS.items() if method.startswith(title)), "row")


def _read_notes(stored: list[str]) -> tuple[str, tuple[str, ...]]:
    """The weighting, which the format keeps as one of the notes, and the other notes."""
    for note in stored:
        if match := re.fullmatch(r"Weights: (.*)\.", note):
            return match[1], tuple(other for other in stored if other != note)
    return "", tuple(stored)


def _write_covariance(errors: Covariance) -> dict[str, Any]:
    return {
        "kind": errors.kind.saved(),
        "root": errors.root,
        "df": errors.df,
        "description": errors.description,
        "max_rank": errors.max_rank,
        "term_df": errors.term_df,
    }


def _read_covariance(stored: dict[str, Any], terms: int) -> Covariance:
    root = np.array(stored["root"], dtype=float).reshape(terms, -1 if terms else 0)
    term_df = None if stored["term_df"] is None else np.array(stored["term_df"], dtype=float)
    df = np.array(stored["df"], dtype=float)
    return Covariance(
        load_vcov(stored["kind"]),
        root=root,
        df=df,
        description=stored["description"],
        max_rank=stored["max_rank"],
        term_df=term_df,
    )
