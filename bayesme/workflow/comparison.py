"""Rank models by how well they predict a unit that was left out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from arviz_stats import compare as rank
from arviz_stats.utils import ELPDDataLOO

from bayesme.base.arguments import choose
from bayesme.base.arrays import Array
from bayesme.base.display import make_report
from bayesme.base.exceptions import ConvergenceWarning, ModelError, in_words, listing
from bayesme.model.observations import LeftOut, Observations, in_order
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.fits.fittable import Fittable
from bayesme.workflow.fits.results import Results
from bayesme.workflow.loo import SCORES, loo
from bayesme.workflow.side_by_side import named_warnings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Below this, a difference is small whatever its standard error, which is itself unreliable there.
_SMALL_DIFFERENCE = 4


def _one(unit: str) -> str:
    """Return a unit with its article, as in "an animal", "a row" and "a unit"."""
    return f"an {unit}" if unit.startswith(tuple("aeio")) else f"a {unit}"


def _same(first: Array, second: Array) -> bool:
    return first.shape == second.shape and bool(np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True))


def _match_observations(names: tuple[Any, Any], first: Observations, second: Observations) -> Array:
    """Return where each of the first fit's units stands in the second. Refuse fits that score different things."""

    def mismatch(of_first: str, of_second: str, remedy: str) -> ModelError:
        return ModelError(
            f"These fits cannot be compared: {names[0]!r} {of_first}, and {names[1]!r} {of_second}. {remedy}"
        )

    def given(observations: Observations) -> str:
        return f"takes {listing(observations.given) or 'nothing'} as given"

    def outcome_kind(observations: Observations) -> str:
        return f"gives the outcome a {'density' if observations.continuous else 'probability'}"

    if first.unit != second.unit:
        raise mismatch(f"leaves out {_one(first.unit)}", _one(second.unit), "Compare models of one design.")
    if set(first.observed) != set(second.observed):
        raise mismatch(
            f"scores {listing(first.observed)}",
            f"scores {listing(second.observed)}",
            "Both must predict the same columns on the same scale. A covariate can stay in errors= without being in "
            "the formula.",
        )
    if set(first.given) != set(second.given):
        raise mismatch(given(first), given(second), "Treat the readings, and any baseline hazard, alike in both.")
    if first.continuous != second.continuous:
        raise mismatch(outcome_kind(first), outcome_kind(second), "Compare families of one kind.")
    if len(first.labels) != len(second.labels):
        raise mismatch(
            f"has {len(first.labels):,} units",
            f"has {len(second.labels):,}",
            "Fit both to the same rows, dropping from both what either drops.",
        )
    first_values = in_order(first)
    second_values = in_order(second)
    for order in _candidate_orders(first.labels, second.labels):
        differing = [name for name, values in first_values.items() if not _same(values, second_values[name][order])]
        if not differing:
            return order
    raise mismatch(f"has one set of values for {listing(differing)}", "another", "Fit both to the same data.")


def _candidate_orders(first: pd.Index, second: pd.Index) -> list[Array]:
    """Return the ways to pair two fits' units: by label if that can be done, and then by position."""
    by_position = np.arange(len(first))
    if first.is_unique and second.is_unique:
        by_label = second.get_indexer(first)
        if by_label.min() >= 0:
            return [by_label, by_position]
    return [by_position]


def _describe_unit(left_out: LeftOut) -> str:
    unit = _one(left_out.unit)
    return unit if left_out.conditional is None else f"{unit} given crossed effects"


def _match_left_out(names: tuple[Any, Any], first: Fittable, second: Fittable) -> Array:
    """Return where each unit that the first fit leaves out stands among the second's."""
    order = _match_observations(names, first.observations, second.observations)
    first_units = first.left_out
    second_units = second.left_out
    if not (first_units.are_groups or second_units.are_groups):
        return order if len(order) == first_units.size else np.arange(first_units.size)
    if _describe_unit(first_units) != _describe_unit(second_units):
        raise ModelError(
            f"These fits cannot be compared: {names[0]!r} leaves out {_describe_unit(first_units)}, and {names[1]!r} "
            f"{_describe_unit(second_units)}. Give both the same groups. To ask whether an effect is needed, keep "
            "its term and fix its SD, as with priors={'sd[1|site]': 0}."
        )
    if len(first_units.labels) == len(second_units.labels):
        order = second_units.labels.get_indexer(first_units.labels)
        if order.min() >= 0:
            return order
    raise ModelError(
        f"These fits cannot be compared: their groups differ. Give each {first_units.unit} one id in both."
    )


def _verdict(table: pd.DataFrame) -> str:
    best = table.index[0]
    others = table[1:]
    is_close = -others["elpd_diff"] < np.maximum(_SMALL_DIFFERENCE, 2 * others["dse"])
    close = others.index[is_close].tolist()
    worse = others.index[~is_close].tolist()
    sentences = []
    if close:
        sentences.append(
            f"The data cannot tell {listing([best, *close])} apart: the difference is under {_SMALL_DIFFERENCE}, or "
            "under two standard errors."
        )
    if worse:
        sentences.append(f"{best!r} predicts clearly better than {listing(worse)}.")
    return " ".join(sentences)


def _plot(table: pd.DataFrame) -> "Figure":
    from bayesme.base import figures

    figure, (axes,) = figures.panels(1, size=(6, 0.7 + 0.35 * len(table)), across=1)
    places = figures.name_rows(axes, table.index)
    axes.errorbar(table["elpd_diff"], places, xerr=2 * table["dse"], fmt="o", color=figures.BLUE)
    axes.axvline(0, color=figures.GREY, linestyle=":", linewidth=0.8)
    axes.set_xlabel("Leave-one-out elpd less the best model's, ± 2 standard errors")
    return figure


def _terms(model: Fittable) -> Any:
    """Return a value that is equal for two models whose formulas have the same terms, in any order."""
    if model.formula is None:
        return model.arguments.get("formula")
    fixed = {frozenset(factor.expr for factor in term.factors) for term in model.formula.terms}
    return fixed, set(map(str, model.formula.groups))


def _choose_score(models: Sequence[Fittable], requested: str | None) -> tuple[str, list[str]]:
    """Return the score, and sentences on what it means for these models."""
    if any(model.outcome_blocks is None for model in models):
        if requested == "outcome":
            return "all", ["Scored: all the data, since there are no separate readings."]
        return "all", []

    first = models[0]
    formulas_differ = any(_terms(model) != _terms(first) for model in models)
    if requested is not None:
        score = requested
    elif formulas_differ and not any(model.read_by_outcome for model in models):
        score = "outcome"
    else:
        score = "all"

    if score == "outcome":
        sentences = ["Scored: the outcome given the readings (score='outcome')."]
        gain = "by saying more about those true values, with no effect of its own"
    else:
        sentences = ["Scored: the outcome and the readings together (score='all')."]
        gain = "just by predicting those readings"
    unlike = [
        name
        for name, true_value_model in first.scored_true_values.items()
        if any(model.scored_true_values.get(name) != true_value_model for model in models)
    ]
    if formulas_differ and unlike:
        sentences.append(
            f"The models of the true {in_words(unlike)} differ too, so a covariate can gain {gain}. To compare the "
            f"formulas alone, give every fit the same latent={{{unlike[0]!r}: bm.TrueValue(mean='~ ...')}}, with all "
            "their exact covariates in it, and any sd= or dist= in which they differ."
        )
    return score, sentences


def _ranking(names: Sequence[Any], elpds: Sequence[ELPDDataLOO]) -> pd.DataFrame:
    """Return ArviZ's comparison of cross-validations whose units are in one order."""
    # A constant for each unit changes no weight, and keeps exp() from underflowing for a large unit.
    highest = np.max([elpd.elpd_i.values for elpd in elpds], axis=0)
    by_position = {str(i): replace(elpd, elpd_i=elpd.elpd_i - highest) for i, elpd in enumerate(elpds)}
    ranked = rank(by_position, round_to="none")
    table = pd.DataFrame(ranked)[["elpd", "se", "p", "elpd_diff", "dse", "weight"]].astype(float)
    table.index = pd.Index([names[int(position)] for position in table.index], name="model", tupleize_cols=False)
    return table


def rank_by_loo(fits: Mapping[str, Results], refits: int, score: str | None) -> pd.DataFrame:
    if score is not None:
        choose("score", score, SCORES)
    if len(fits) < 2:
        raise ModelError("compare needs two or more fits. For one, see fit.loo().")
    for name, fit in fits.items():
        if not isinstance(fit, BayesianResults):
            raise ModelError(f"compare needs Bayesian fits, and {name!r} is by {fit.method!r}. See compare_estimates.")
        fit.model.refuse_under_survey("compare")

    reference_name, reference = next(iter(fits.items()))
    orders = {name: _match_left_out((reference_name, name), reference.model, fit.model) for name, fit in fits.items()}
    score, remarks = _choose_score([fit.model for fit in fits.values()], score)
    if reference.model.left_out.remark:
        remarks.append(reference.model.left_out.remark)

    elpds = []
    cautions = named_warnings(fits)
    for name, fit in fits.items():
        assert isinstance(fit, BayesianResults)
        elpd = loo(fit, refits, score)
        elpd_i = elpd.elpd_i[orders[name]].drop_vars("unit")
        pareto_k = elpd.pareto_k[orders[name]].drop_vars("unit")
        elpds.append(replace(elpd, elpd_i=elpd_i, pareto_k=pareto_k))
        if elpd.warning:
            cautions.append(ConvergenceWarning(f"[{name}] Its elpd is unreliable for some units: see its loo()."))
    table = _ranking(list(fits), elpds)
    return make_report(table, " ".join([_verdict(table), *remarks]), cautions, lambda: _plot(table), score=score)
