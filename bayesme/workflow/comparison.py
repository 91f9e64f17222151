"""Rank models by how well they predict a unit that was left out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from arviz_stats import compare as rank

from bayesme.base.arguments import choose
from bayesme.base.arrays import Array
from bayesme.base.display import make_report
from bayesme.base.exceptions import ConvergenceWarning, ModelError, in_words, listing
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.fits.observations import Observations, in_order
from bayesme.workflow.fits.results import Results
from bayesme.workflow.fits.specification import Specification
from bayesme.workflow.loo import SCORES, loo
from bayesme.workflow.side_by_side import named_warnings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Below this, a difference is small whatever its standard error, which is itself unreliable there.
_SMALL = 4


def _same(first: Array, second: Array) -> bool:
    return first.shape == second.shape and bool(np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True))


def _matching(names: tuple[Any, Any], first: Observations, second: Observations) -> Array:
    """Where each of the first fit's units stands in the second, if the two score the same things."""

    def refuse(one: str, other: str, remedy: str) -> ModelError:
        return ModelError(f"These fits cannot be compared: {names[0]!r} {one}, and {names[1]!r} {other}. {remedy}")

    if first.unit != second.unit:
        raise refuse(f"leaves out a {first.unit}", f"a {second.unit}", "Compare models of one design.")
    if set(first.observed) != set(second.observed):
        raise refuse(
            f"scores {listing(first.observed)}",
            f"scores {listing(second.observed)}",
            "Both must predict the same columns on the same scale. A covariate can stay in errors= without being in "
            "the formula.",
        )
    if set(first.given) != set(second.given):
        raise refuse(
            *(f"takes {listing(own.given) or 'nothing'} as given" for own in (first, second)),
            "Treat the readings, and any baseline hazard, alike in both.",
        )  # type: ignore[call-arg]
    if first.continuous != second.continuous:
        kinds = (f"gives the outcome a {'density' if own.continuous else 'probability'}" for own in (first, second))
        raise refuse(*kinds, "Compare families of one kind.")  # type: ignore[call-arg]
    if len(first.labels) != len(second.labels):
        raise refuse(
            f"has {len(first.labels):,} units",
            f"has {len(second.labels):,}",
            "Fit both to the same rows, dropping from both what either drops.",
        )
    orders = [np.arange(len(first.labels))]
    if (
        first.labels.is_unique
        and second.labels.is_unique
        and (matched := second.labels.get_indexer(first.labels)).min() >= 0
    ):
        orders.insert(0, matched)
    ours, theirs = in_order(first), in_order(second)
    for order in orders:
        differing = [name for name, values in ours.items() if not _same(values, theirs[name][order])]
        if not differing:
            return order
    raise refuse(f"has one set of values for {listing(differing)}", "another", "Fit both to the same data.")


def _aligned(names: tuple[Any, Any], first: Specification, second: Specification) -> Array:
    """Return where each unit that the first fit leaves out stands among the second's."""
    order, ours, theirs = _matching(names, first.observations, second.observations), first.left_out, second.left_out
    if not (ours.are_groups or theirs.are_groups):
        return order if len(order) == ours.size else np.arange(ours.size)
    if ours.unit != theirs.unit or (ours.conditional is None) != (theirs.conditional is None):
        crossed = [" given crossed effects" * (own.conditional is not None) for own in (ours, theirs)]
        raise ModelError(
            f"These fits cannot be compared: {names[0]!r} leaves out a {ours.unit}{crossed[0]}, and {names[1]!r} a "
            f"{theirs.unit}{crossed[1]}. Give both the same groups. To ask whether an effect is needed, keep its term "
            "and fix its SD, as with priors={'sd[1|site]': 0}."
        )
    if len(ours.labels) != len(theirs.labels) or (order := theirs.labels.get_indexer(ours.labels)).min() < 0:
        raise ModelError(f"These fits cannot be compared: their groups differ. Give each {ours.unit} one id in both.")
    return order


def _verdict(table: pd.DataFrame) -> str:
    best, others = table.index[0], table[1:]
    close = others.index[-others["elpd_diff"] < np.maximum(_SMALL, 2 * others["dse"])].tolist()
    worse = [name for name in others.index if name not in close]
    sentences = [
        f"The data cannot tell {listing([best, *close])} apart: the difference is under {_SMALL}, or under two "
        "standard errors."
    ] * bool(close)
    return " ".join([*sentences, *[f"{best!r} predicts clearly better than {listing(worse)}."] * bool(worse)])


def _plot(table: pd.DataFrame) -> "Figure":
    from bayesme.base import figures

    figure, (axes,) = figures.panels(1, size=(6, 0.7 + 0.35 * len(table)), across=1)
    places = -np.arange(len(table))
    axes.errorbar(table["elpd_diff"], places, xerr=2 * table["dse"], fmt="o", color=figures.BLUE)
    axes.axvline(0, color=figures.GREY, linestyle=":", linewidth=0.8)
    axes.set_yticks(places, [figures.literal(name) for name in table.index])
    axes.set_ylim(places[-1] - 0.6, 0.6)
    axes.set_xlabel("Leave-one-out elpd less the best model's, ± 2 standard errors")
    return figure


def _terms(model: Specification) -> Any:
    if model.formula is None:
        return model.arguments.get("formula")
    fixed = {frozenset(factor.expr for factor in term.factors) for term in model.formula.terms}
    return fixed, set(map(str, model.formula.groups))


def _what_is_scored(models: Sequence[Specification], asked: str | None) -> tuple[str, list[str]]:
    """Return the score, and sentences on what it means for these models."""
    first, formulas_differ = models[0], any(_terms(own) != _terms(models[0]) for own in models)
    if any(own.outcome_blocks is None for own in models):
        return "all", ["Scored: all the data, since there are no separate readings."] if asked == "outcome" else []
    score = asked or ("outcome" if formulas_differ and not any(own.read_by_outcome for own in models) else "all")
    if score == "outcome":
        sentences = ["Scored: the outcome given the readings (score='outcome')."]
        gain = "by saying more about those true values, with no effect of its own"
    else:
        sentences = ["Scored: the outcome and the readings together (score='all')."]
        gain = "just by predicting those readings"
    unlike = [
        name
        for name, own in first.true_value_models.items()
        if any(m.true_value_models.get(name) != own for m in models)
    ]
    if formulas_differ and unlike:
        sentences.append(
            f"The models of the true {in_words(unlike)} differ too, so a covariate can gain {gain}. To compare the "
            f"formulas alone, give every fit the same latent={{{unlike[0]!r}: bm.TrueValue(mean='~ ...')}}, with all "
            "their exact covariates in it, and any sd= or dist= in which they differ."
        )
    return score, sentences


def rank_by_loo(fits: Mapping[str, Results], refits: int, score: str | None) -> pd.DataFrame:
    if score is not None:
        choose("score", score, SCORES)
    if len(fits) < 2:
        raise ModelError("compare needs two or more fits. For one, see fit.loo().")
    for name, fit in fits.items():
        if not isinstance(fit, BayesianResults):
            raise ModelError(f"compare needs Bayesian fits, and {name!r} is by {fit.method!r}. See compare_estimates.")
        fit.model.refuse_under_survey("compare")
    (first, reference), *_ = fits.items()
    orders = [_aligned((first, name), reference.model, fit.model) for name, fit in fits.items()]
    score, remarks = _what_is_scored([fit.model for fit in fits.values()], score)
    remarks += filter(None, [reference.model.left_out.remark])
    scores, cautions = {}, named_warnings(fits)
    for i, ((name, fit), order) in enumerate(zip(fits.items(), orders, strict=True)):
        assert isinstance(fit, BayesianResults)
        own = loo(fit, refits, score)
        scores[str(i)] = replace(
            own, elpd_i=own.elpd_i[order].drop_vars("unit"), pareto_k=own.pareto_k[order].drop_vars("unit")
        )
        cautions += [
            ConvergenceWarning(f"[{name}] Its elpd is unreliable for some units: see its loo().")
        ] * own.warning
    # A constant for each unit changes no weight, and keeps exp() from underflowing for a large unit.
    top = np.max([own.elpd_i.values for own in scores.values()], axis=0)
    ranked = rank({key: replace(own, elpd_i=own.elpd_i - top) for key, own in scores.items()}, round_to="none")
    table = pd.DataFrame(ranked)[["elpd", "se", "p", "elpd_diff", "dse", "weight"]].astype(float)
    table.index = pd.Index([list(fits)[int(key)] for key in table.index], name="model", tupleize_cols=False)
    return make_report(table, " ".join([_verdict(table), *remarks]), cautions, lambda: _plot(table), score=score)
