"""A report's sentences on the data and the methods."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayesme.base.exceptions import in_words
from bayesme.data import table
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.fits.results import Results
from bayesme.workflow.report.methods_text import MethodsText, Phrase, Source

_FEW_VALUES = 8
_WILLIAMS = Source(
    "Williams and Savitsky",
    2021,
    "Uncertainty estimation for pseudo-Bayesian inference under complex sampling. International Statistical Review, 89",
)
_STRETCHED = Phrase("adjusting the draws to the design-based covariance", [_WILLIAMS])


def baselines(names: Sequence[str], frame: pd.DataFrame) -> list[str]:
    """A sentence for each categorical covariate, on the one category that has no coefficient."""
    coded: dict[str, set[str]] = {}
    for name in names:
        if match := re.fullmatch(r"(?:C\()?`?([^`,:]+?)`?(?:,.*\)|\))?\[T\.([^]]*)\]", name):
            coded.setdefault(match[1], set()).add(match[2])
    left = {name: {*map(str, frame[name].dropna().unique())} - own for name, own in coded.items() if name in frame}
    return [f"Each category of {name} is compared with {min(own)}." for name, own in left.items() if len(own) == 1]


def _figure(value: float, sd: float) -> str:
    """To two significant digits of the SD, or as the whole number that it is."""
    places = 0 if float(value).is_integer() or not sd > 0 else max(0, 1 - int(np.floor(np.log10(sd))))
    return f"{value:.{places}f}" if places <= 8 else f"{value:.3g}"


def _described(column: pd.Series, *, categories: bool) -> str:
    known = column.dropna()
    if not len(known):
        return ""
    numbers = known if not table.is_text(known) else pd.to_numeric(known.astype(object), errors="coerce").dropna()
    if categories or known.nunique() <= 2 or not len(numbers) or isinstance(known.dtype, pd.CategoricalDtype):
        counts = known.value_counts().loc[lambda own: own > 0]
        shown = counts[:_FEW_VALUES]
        shown = shown.sort_index(
            key=None if not table.is_text(known) or hasattr(known, "cat") else lambda own: own.map(str)
        )
        labels = table.identifiers(shown.index.to_series())
        parts = [f"{label}: {count:,} ({count / len(known):.0%})" for label, count in zip(labels, shown, strict=True)]
        return "; ".join([*parts, f"and {len(counts) - len(shown):,} more"] if len(counts) > len(shown) else parts)
    numbers = numbers.astype(float)
    mean, sd, low, high = (_figure(own, numbers.std()) for own in numbers.agg(["mean", "std", "min", "max"]))
    below = f"; {len(known) - len(numbers):,} more below a limit" if len(numbers) < len(known) else ""
    return f"mean {mean}, SD {sd}, from {low} to {high}{below}"


def variables(columns: Mapping[str, pd.Series], categories: Sequence[str]) -> pd.DataFrame:
    """A row for each column that a model uses."""
    rows = [
        [f"{column.count():,}", f"{column.isna().sum():,}", _described(column, categories=name in categories)]
        for name, column in columns.items()
    ]
    return pd.DataFrame(rows, pd.Index(list(columns), name="variable"), ["values", "missing", "distribution"])


def _estimator(method: str, described: MethodsText) -> Phrase:
    shared = {"bayes": "Bayesian inference", "mle": "maximum likelihood"}
    return described.estimators.get(method) or Phrase(shared.get(method, f"the method {method!r}"))


def methods(
    fit: Results, others: Mapping[str, Results], described: MethodsText, checks: Sequence[str]
) -> tuple[str, list[str]]:
    """A paragraph on just what was run, and the references that it cites."""
    alike = {
        name: own
        for name, own in others.items()
        if own.model is fit.model or own.model.page().text() == fit.model.page().text()
    }
    compared = [_estimator(own.method, described) for own in alike.values()]
    compared = list({str(phrase): phrase for phrase in compared}.values())
    used = [described.latent] if fit.method in ("bayes", "mle") else []
    sentences = [described.model, *map(str, used)]
    if isinstance(fit, BayesianResults):
        chains, draws, _ = fit.chains.values.shape
        how = (
            "the No-U-Turn sampler" if fit.sampler == "nuts" else "Metropolis-Hastings sampling with a fitted proposal"
        )
        own = [parameter.name for parameter in fit.space.free if parameter.from_user]
        sentences += [
            "Priors were weakly informative and scaled to the data"
            + (f", except for those that we set for {in_words(own)}" if own else ""),
            f"With the latent variables integrated out, the posterior was drawn by {how}, "
            f"in {chains} chains of {draws:,} draws",
            "We report posterior medians and equal-tailed 95% intervals",
            f"We examined {in_words(checks)}",
        ]
    else:
        used.append(_estimator(fit.method, described))
        sentences += [f"Estimates are by {used[-1]}, with 95% confidence intervals"]
    if (sampling := fit.model.sampling) is not None:
        how = "linearisation"
        if isinstance(fit, BayesianResults):
            used.append(_STRETCHED)
            how = str(_STRETCHED)
        sentences.append(
            f"The fit was weighted to the survey's population, and allowed for its design ({sampling.describe()}) "
            f"by {how}"
        )
    if compared:
        sentences.append(f"For comparison we also used {in_words(map(str, compared))}")
    if variants := [name for name in others if name not in alike]:
        sentences.append(f"Other models that we fitted are shown as {in_words(map(str, variants))}")
    sentences.append(f"The analysis used bayesme {fit.version}, with seed {fit.seed}")
    sources = {str(source) for phrase in [*used, *compared] for source in phrase.sources}
    return " ".join(f"{sentence}." for sentence in sentences), sorted(sources)
