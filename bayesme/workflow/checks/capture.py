"""How a trapping study is checked."""

from collections.abc import Mapping

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning
from bayesme.base.moments import correlation, residuals
from bayesme.building.categories import labels_of
from bayesme.building.model import BuiltModel
from bayesme.engine.rows import Sample
from bayesme.workflow.checks.misfit import Misfit
from bayesme.workflow.checks.statistics import agreement, replicate_spread, shape

_UNEVEN = (
    "Some animals were caught far more often than the model allows, so they differ in catchability, and N is too low. "
    "Pass heterogeneity='normal' (and compare 'mixture'), or add the covariate that explains it."
)
_TREND = (
    "The catch rises or falls as more animals are marked. If they respond to capture, N is biased; if the occasions "
    "just differ, it is not. Fit behaviour=True and time=True in turn, and set them side by side in bm.compare."
)
_MARKED = (
    "Marked animals were caught at another rate than unmarked ones, which the model does not allow, so N is biased: "
    "too low if they return to the traps, too high if they shun them. Pass behaviour=True."
)


def capture_counts(caught: Array) -> Array:
    """Return each animal's number of captures, from capture histories or counts."""
    return caught if caught.ndim == 1 else caught.sum(axis=1)


def _recapture_dispersion(caught: Array) -> float:
    """Return the variance of an animal's recaptures over their mean, from capture histories or counts."""
    counts = capture_counts(caught)
    return float(counts.var() / (counts.mean() - 1))


def _log_dispersion(sample: Sample) -> float:
    return float(np.log(_recapture_dispersion(sample.outcome)))


def _is_marked(histories: Array) -> Array:
    """Return whether each animal had been caught before each occasion, as (animals, occasions)."""
    return np.cumsum(histories, axis=1) > histories


def _response_to_marking(sample: Sample) -> float:
    """Return how the marked animals' share of the catch, against their number, changes as more are marked.

    If marking changes nothing, their share is their number over N, whatever each occasion's catch.
    """
    histories = sample.outcome
    is_marked = _is_marked(histories)
    share_marked = is_marked.mean(axis=0)
    recaptures = (histories * is_marked).sum(axis=0)
    expected = histories.sum(axis=0) * share_marked
    expected = expected * recaptures.sum() / expected.sum()
    centred = share_marked - np.average(share_marked, weights=expected) if expected.sum() > 0 else share_marked
    return float((recaptures - expected) @ centred / (expected @ centred**2))


def _trend_in_catch(sample: Sample) -> float:
    """Return the relative change in an occasion's catch, from no animal marked to all that were seen."""
    catch = sample.outcome.sum(axis=0)
    share_marked = _is_marked(sample.outcome).mean(axis=0)
    return float(np.cov(catch, share_marked)[0, 1] / share_marked.var(ddof=1) / catch.mean())


def capture_misfits(model: BuiltModel) -> list[Misfit]:
    terms = model.occasion_terms
    if terms.occasions <= 2:
        return []
    misfits = []
    if model.capture.heterogeneity is None and not model.animals.is_removal:
        misfits.append(Misfit(_log_dispersion, 0.1, _UNEVEN, one_sided=True))
    if model.animals.histories is not None and not terms.behaviour:
        misfits.append(Misfit(_response_to_marking, 0.25, _MARKED))
        if not terms.varying:
            misfits.append(Misfit(_trend_in_catch, 0.25, _TREND))
    return misfits


def with_one_cause(cautions: list[BayesmeWarning]) -> list[BayesmeWarning]:
    """Return the warnings with those that one cause could explain merged.

    Uneven catchability and a liking for the traps each fail both checks, so neither is blamed alone.
    """
    messages = [str(caution) for caution in cautions]
    if _MARKED not in messages:
        return cautions
    if _UNEVEN not in messages:
        return [caution for caution in cautions if str(caution) != _TREND]
    both = f"{_UNEVEN} A response to capture can look the same, so set behaviour=True beside it in bm.compare."
    others = [caution for caution in cautions if str(caution) not in (_UNEVEN, _MARKED, _TREND)]
    return [AssumptionWarning(both), *others]


def _history_statistics(histories: Array) -> dict[str, float]:
    first_capture = histories.argmax(axis=1)
    recaptures = (histories.sum(axis=1) - 1).sum()
    chances_of_recapture = (histories.shape[1] - 1 - first_capture).sum()
    return {
        "catch on an occasion: SD": float(histories.sum(axis=0).std()),
        "occasion of first capture: mean": float(first_capture.mean() + 1),
        "recapture rate": float(recaptures / max(1, chances_of_recapture)),
    }


def capture_statistics(model: BuiltModel, observed: Mapping[str, Array]) -> dict[str, float]:
    caught = observed["captures"]
    counts = capture_counts(caught)
    statistics = {
        "animals caught once": float((counts == 1).sum()),
        "animals caught twice": float((counts == 2).sum()),
        "captures of an animal: SD": float(counts.std()),
        "captures of an animal: most": float(counts.max()),
        "recaptures of an animal: variance over mean": _recapture_dispersion(caught),
    }
    if caught.ndim == 2:
        statistics |= _history_statistics(caught)
    for readings in model.readings:
        name = readings.name
        cells = np.log(observed[name]) if readings.measurement.on_log_scale else observed[name]
        # A simulated animal keeps the real one's number of readings, which follows its captures; so use the first.
        first_residuals = residuals(cells[:, 0], model.covariates.values)
        if readings.levels is None:
            statistics |= shape(f"{name}, residual", first_residuals) | replicate_spread(name, cells)
        else:
            statistics |= agreement(name, cells, cells[:, 0], None, labels_of(readings.levels))
        statistics[f"captures: slope in {name}"] = correlation(counts, first_residuals)
    return statistics
