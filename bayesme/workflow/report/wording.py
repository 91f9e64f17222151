"""A report's sentences on the data and the methods."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayesme.base.exceptions import in_words
from bayesme.data import table
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.fits.results import Results
from bayesme.workflow.prose.phrases import MethodsText, Phrase, Source

_MOST_CATEGORIES = 8
# A coefficient's name such as sex[T.male] or C(site)[T.2]. The groups are the column and the category.
_CONTRAST = re.compile(r"(?:C\()?`?([^`,:]+?)`?(?:,.*\)|\))?\[T\.([^]]*)\]")
_WILLIAMS = Source(
    "Williams and Savitsky",
    2021,
    "Uncertainty estimation for pseudo-Bayesian inference under complex sampling. International Statistical Review, 89",
)
_STRETCHED = Phrase("adjusting the draws to the design-based covariance", [_WILLIAMS])


def baselines(names: Sequence[str], frame: pd.DataFrame) -> list[str]:
    """Return a sentence for each categorical covariate, on the one category that has no coefficient."""
    with_coefficient: dict[str, set[str]] = {}
    for name in names:
        if match := _CONTRAST.fullmatch(name):
            column, category = match.groups()
            with_coefficient.setdefault(column, set()).add(category)
    sentences = []
    for column, categories in with_coefficient.items():
        if column not in frame:
            continue
        without_coefficient = set(map(str, frame[column].dropna().unique())) - categories
        if len(without_coefficient) == 1:
            sentences.append(f"Each category of {column} is compared with {without_coefficient.pop()}.")
    return sentences


def _format_number(value: float, sd: float) -> str:
    """Write a value to two significant digits of the SD, or as the whole number that it is."""
    if float(value).is_integer() or not sd > 0:
        return f"{value:.0f}"
    places = max(0, 1 - int(np.floor(np.log10(sd))))
    return f"{value:.{places}f}" if places <= 8 else f"{value:.3g}"


def _describe_categories(known: pd.Series) -> str:
    """Return the counts of a column's commonest values."""
    counts = known.value_counts()
    counts = counts[counts > 0]
    shown = counts[:_MOST_CATEGORIES]
    if table.is_text(known) and not isinstance(known.dtype, pd.CategoricalDtype):
        shown = shown.sort_index(key=lambda labels: labels.map(str))
    else:
        shown = shown.sort_index()
    labels = table.identifiers(shown.index.to_series())
    parts = [f"{label}: {count:,} ({count / len(known):.0%})" for label, count in zip(labels, shown, strict=True)]
    if len(counts) > len(shown):
        parts.append(f"and {len(counts) - len(shown):,} more")
    return "; ".join(parts)


def _describe_column(column: pd.Series, *, is_categorical: bool) -> str:
    known = column.dropna()
    if known.empty:
        return ""
    numbers = pd.to_numeric(known.astype(object), errors="coerce").dropna() if table.is_text(known) else known
    if is_categorical or known.nunique() <= 2 or numbers.empty or isinstance(known.dtype, pd.CategoricalDtype):
        return _describe_categories(known)
    numbers = numbers.astype(float)
    statistics = numbers.agg(["mean", "std", "min", "max"])
    mean, sd, low, high = (_format_number(value, statistics["std"]) for value in statistics)
    text = f"mean {mean}, SD {sd}, from {low} to {high}"
    if len(numbers) < len(known):
        text += f"; {len(known) - len(numbers):,} more below a limit"
    return text


def variables(columns: Mapping[str, pd.Series], categories: Sequence[str]) -> pd.DataFrame:
    """Return a table with a row for each column that a model uses."""
    rows = [
        [f"{column.count():,}", f"{column.isna().sum():,}", _describe_column(column, is_categorical=name in categories)]
        for name, column in columns.items()
    ]
    return pd.DataFrame(rows, pd.Index(list(columns), name="variable"), ["values", "missing", "distribution"])


def _estimator(method: str, described: MethodsText) -> Phrase:
    shared = {"bayes": "Bayesian inference", "mle": "maximum likelihood"}
    return described.estimators.get(method) or Phrase(shared.get(method, f"the method {method!r}"))


def _same_model(first: Results, second: Results) -> bool:
    return first.model is second.model or first.model.page().text() == second.model.page().text()


def _bayesian_sentences(fit: BayesianResults, checks: Sequence[str]) -> list[str]:
    priors = "Priors were weakly informative and scaled to the data"
    set_by_user = [parameter.name for parameter in fit.space.free if parameter.from_user]
    if set_by_user:
        priors += f", except for those that we set for {in_words(set_by_user)}"
    chains, draws, _ = fit.chains.values.shape
    sampler = (
        "the No-U-Turn sampler" if fit.sampler == "nuts" else "Metropolis-Hastings sampling with a fitted proposal"
    )
    return [
        priors,
        f"With the latent variables integrated out, the posterior was drawn by {sampler}, "
        f"in {chains} chains of {draws:,} draws",
        "We report posterior medians and equal-tailed 95% intervals",
        f"We examined {in_words(checks)}",
    ]


def methods(
    fit: Results, others: Mapping[str, Results], described: MethodsText, checks: Sequence[str]
) -> tuple[str, list[str]]:
    """Return a paragraph on just what was run, and the references that it cites."""
    sentences = [described.model]
    cited: list[Phrase] = []
    if fit.method in ("bayes", "mle"):
        sentences.append(str(described.latent))
        cited.append(described.latent)
    if isinstance(fit, BayesianResults):
        sentences += _bayesian_sentences(fit, checks)
    else:
        estimator = _estimator(fit.method, described)
        sentences.append(f"Estimates are by {estimator}, with 95% confidence intervals")
        cited.append(estimator)

    if fit.model.sampling is not None:
        adjustment = _STRETCHED if isinstance(fit, BayesianResults) else Phrase("linearisation")
        sentences.append(
            "The fit was weighted to the survey's population, and allowed for its design "
            f"({fit.model.sampling.describe()}) by {adjustment}"
        )
        cited.append(adjustment)

    other_models = [name for name, other in others.items() if not _same_model(other, fit)]
    other_methods = [_estimator(other.method, described) for name, other in others.items() if name not in other_models]
    if other_methods:
        sentences.append(f"For comparison we also used {in_words(dict.fromkeys(map(str, other_methods)))}")
        cited += other_methods
    if other_models:
        sentences.append(f"Other models that we fitted are shown as {in_words(map(str, other_models))}")

    sentences.append(f"The analysis used bayesme {fit.version}, with seed {fit.seed}")
    sources = {str(source) for phrase in cited for source in phrase.sources}
    return " ".join(f"{sentence}." for sentence in sentences), sorted(sources)
