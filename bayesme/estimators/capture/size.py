"""The population's size, in all and by group."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from bayesme.base.arguments import choose
from bayesme.base.arrays import Array, distinct_rows
from bayesme.base.graphs.blocks import PerUnit
from bayesme.base.progress import stage
from bayesme.building.categories import labels_of
from bayesme.building.model import BuiltModel
from bayesme.building.terms.occasions import NEVER
from bayesme.engine.expressions import CategoryShares
from bayesme.estimators.estimates import Estimation, maximum_estimates, maximum_warnings
from bayesme.inference.optimisation.maximum import maximise
from bayesme.inference.refinement import Likelihood


def probabilities_seen(model: BuiltModel, level: int) -> Callable[[Array], Array]:
    """From rows of parameters to the probability that each kind of animal is seen."""
    log_seen = PerUnit(model.space.names, [model.joint.by_rows.selection_by_kind(level + 1)])
    return lambda draws: np.exp(log_seen(draws).clip(-30, 0))


def _by_true_category(model: BuiltModel, level: int, draws: Array) -> Iterator[tuple[list[str], Array, Array]]:
    """Yield the names of a misclassified covariate's totals, and their probabilities as (draws, those, animals).

    One is for the animal itself, and one for an unseen animal that is like it.
    """
    if not model.capture.totals_by_true:
        return
    own, everyone, seen = np.moveaxis(
        PerUnit(model.space.names, model.joint.by_rows.blocks(CategoryShares, level))(draws), 1, 0
    )
    unseen = (
        everyone - seen * probabilities_seen(model, level - 1)(draws)[:, None, model.joint.by_rows.kinds[0]]
    ).clip(1e-300)
    first = 0
    for name, levels in model.occasion_terms.levels.items():
        part, first = slice(first, first + len(levels)), first + len(levels)
        if name in model.capture.totals_by_true:
            names = [f"N[{name}={label}]" for label in labels_of(levels)]
            yield names, own[:, part], unseen[:, part] / unseen[:, part].sum(axis=1, keepdims=True)


def _share_out(counts: Array, shares: Array, rng: np.random.Generator) -> Array:
    """Return totals of (draws, categories), from counts of (draws, cells) and shares of (draws, categories, cells)."""
    shares = shares.transpose(0, 2, 1)
    return rng.multinomial(counts, shares / shares.sum(axis=2, keepdims=True)).sum(axis=1)


def draw_sizes(model: BuiltModel, draws: Array, level: int, seed: int) -> dict[str, Array]:
    """Each animal seen stands for a geometric number like it that were not."""
    members = np.column_stack([model.joint.by_rows.kinds[0], *model.totals.values()])
    first, cell_of = distinct_rows(members)
    cells, counts = members[first], np.bincount(cell_of)
    probabilities, rng, sizes = probabilities_seen(model, level), np.random.default_rng([seed, 1]), []
    width = 8 * len(members) if model.capture.totals_by_true else len(cells)
    with stage("Counting the unseen", len(draws)) as progress:
        for part in np.array_split(draws, 1 + len(draws) * width // 2_000_000):
            seen = probabilities(part)[:, cells[:, 0]]
            unseen = rng.poisson(rng.gamma(counts, (1 - seen) / seen).clip(max=1e13))
            sizes.append(dict(zip(model.totals, ((counts + unseen) @ cells[:, 1:]).T, strict=True)))
            for names, own, others in _by_true_category(model, level, part):
                totals = _share_out(np.ones(own[:, 0].shape, dtype=int), own, rng) + _share_out(
                    unseen, others[:, :, first], rng
                )
                sizes[-1] |= zip(names, totals.T, strict=True)
            progress.done += len(part)
    return {name: np.concatenate([own[name] for own in sizes]) for name in sizes[0]}


def as_totals(
    model: BuiltModel, sizes: Array, variances: Array, interval: str
) -> dict[str, tuple[float, float, float]]:
    choose("kind of interval", interval, ("lognormal", "wald"))
    floors = [float(members.sum()) if interval == "lognormal" else -np.inf for members in model.totals.values()]
    return dict(
        zip(model.totals, zip(sizes.tolist(), np.sqrt(variances.clip(0)).tolist(), floors, strict=True), strict=True)
    )


def fit_horvitz_thompson(
    model: BuiltModel, likelihood: Likelihood, seed: int, *, se: str = "hessian", interval: str = "lognormal"
) -> Estimation:
    choose("kind of standard error", se, ("hessian", "sandwich"))
    space = model.space.fixing({name: NEVER for name in model.occasion_terms.empty if model.space[name].prior})
    maximum = maximise(replace(likelihood, space=space))
    probabilities, members = probabilities_seen(model, maximum.level), np.column_stack(list(model.totals.values()))
    nudged = maximum.values + 0.01 * np.vstack([0 * maximum.values, maximum.spread.T, -maximum.spread.T])
    weights = 1 / probabilities(nudged)[:, model.joint.by_rows.kinds[0]]

    def through_parameters(sizes: Array) -> Array:
        slopes = np.subtract(*sizes[1:].reshape(2, -1, sizes.shape[1])) / 0.02
        return ((slopes if se == "hessian" else maximum.scores.T @ slopes) ** 2).sum(axis=0)

    variances = (weights[0] ** 2 - weights[0]) @ members + through_parameters(sizes := weights @ members)
    totals = as_totals(model, sizes[0], variances, interval)
    for names, own, others in _by_true_category(model, maximum.level, nudged):
        unseen = others * (weights - 1)[:, None]
        sizes = (own + unseen).sum(axis=2)
        variances = (own[0] * (1 - own[0]) + unseen[0] * (1 + unseen[0])).sum(axis=1) + through_parameters(sizes)
        floor = 0.0 if interval == "lognormal" else -np.inf
        totals |= {
            name: (float(x), float(v**0.5), floor) for name, x, v in zip(names, sizes[0], variances, strict=True)
        }
    estimates = replace(maximum_estimates(space, maximum, se), totals=totals)
    notes = [
        "Maximum likelihood given capture, with the Horvitz-Thompson N; standard errors from the "
        f"{se.replace('hes', 'Hes')}."
    ]
    return Estimation(estimates, notes, maximum_warnings(maximum))
