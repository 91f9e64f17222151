"""The population's size, in all and by group."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from bayesme.base.arguments import choose
from bayesme.base.arrays import Array, distinct_rows
from bayesme.base.graphs.blocks import PerUnit
from bayesme.base.parameters.space import ParameterSpace
from bayesme.base.progress import stage
from bayesme.building.categories import labels_of
from bayesme.building.model import BuiltModel
from bayesme.building.terms.occasions import NEVER
from bayesme.engine.expressions import CategoryShares
from bayesme.estimators.estimates import Estimation, maximum_estimates, maximum_warnings
from bayesme.inference.optimisation.maximum import maximise
from bayesme.inference.refinement import Likelihood


def probabilities_seen(model: BuiltModel, level: int) -> Callable[[Array], Array]:
    """Return a function from (draws, parameters) to the probability that each kind of animal is seen, by draw.

    Animals of one kind have the same exact covariates.
    """
    log_seen = PerUnit(model.space.names, [model.joint.by_rows.selection_by_kind(level + 1)])
    return lambda draws: np.exp(log_seen(draws).clip(-30, 0))


def _by_true_category(model: BuiltModel, level: int, draws: Array) -> Iterator[tuple[list[str], Array, Array]]:
    """Yield the names of a misclassified covariate's totals, and two probabilities as (draws, categories, animals).

    The first is of the animal's own true category, and the second of that of an unseen animal that is like it.
    """
    if not model.capture.totals_by_true:
        return
    shares = PerUnit(model.space.names, model.joint.by_rows.blocks(CategoryShares, level))(draws)
    given_data, in_population, given_seen = np.moveaxis(shares, 1, 0)
    # `probabilities_seen` adds a level, and this must be under the same rule as the shares.
    seen = probabilities_seen(model, level - 1)(draws)[:, None, model.joint.by_rows.kinds.of_row]
    in_category_and_unseen = (in_population - given_seen * seen).clip(1e-300)
    start = 0
    for name, levels in model.occasion_terms.levels.items():
        categories = slice(start, start + len(levels))
        start = categories.stop
        if name in model.capture.totals_by_true:
            names = [f"N[{name}={label}]" for label in labels_of(levels)]
            given_unseen = in_category_and_unseen[:, categories] / in_category_and_unseen[:, categories].sum(
                axis=1, keepdims=True
            )
            yield names, given_data[:, categories], given_unseen


def _share_out(counts: Array, shares: Array, rng: np.random.Generator) -> Array:
    """Return totals of (draws, categories), from counts of (draws, cells) and shares of (draws, categories, cells)."""
    shares = shares.transpose(0, 2, 1)
    return rng.multinomial(counts, shares / shares.sum(axis=2, keepdims=True)).sum(axis=1)


def draw_sizes(model: BuiltModel, draws: Array, level: int, seed: int) -> dict[str, Array]:
    """Return a draw of each total for each draw of the parameters.

    Each animal seen stands for a geometric number like it that were not. A cell holds the animals that are of one kind
    and count towards the same totals, so its unseen animals are negative binomial: a Poisson with a gamma mean.
    """
    by_animal = np.column_stack([model.joint.by_rows.kinds.of_row, *model.totals.values()])
    first_animal, cell_of_animal = distinct_rows(by_animal)
    cells = by_animal[first_animal]
    kind, in_total = cells[:, 0], cells[:, 1:]
    counts = np.bincount(cell_of_animal)
    probabilities = probabilities_seen(model, level)
    rng = np.random.default_rng([seed, 1])
    # A rough count of the numbers that are held, by which to size the batches.
    numbers_per_draw = 8 * len(by_animal) if model.capture.totals_by_true else len(cells)

    batches = []
    with stage("Counting the unseen", len(draws)) as progress:
        for batch in np.array_split(draws, 1 + len(draws) * numbers_per_draw // 2_000_000):
            seen = probabilities(batch)[:, kind]
            unseen = rng.poisson(rng.gamma(counts, (1 - seen) / seen).clip(max=1e13))
            sizes = dict(zip(model.totals, ((counts + unseen) @ in_total).T, strict=True))
            for names, given_data, given_unseen in _by_true_category(model, level, batch):
                seen_totals = _share_out(np.ones(given_data[:, 0].shape, dtype=int), given_data, rng)
                unseen_totals = _share_out(unseen, given_unseen[:, :, first_animal], rng)
                sizes |= zip(names, (seen_totals + unseen_totals).T, strict=True)
            batches.append(sizes)
            progress.done += len(batch)
    return {name: np.concatenate([sizes[name] for sizes in batches]) for name in batches[0]}


def _total(size: float, variance: float, number_seen: float, interval: str) -> tuple[float, float, float]:
    """Return an estimate, its standard error, and the floor of its interval. A Wald interval has no floor."""
    floor = float(number_seen) if interval == "lognormal" else -np.inf
    return float(size), float(np.sqrt(max(variance, 0))), floor


def as_totals(
    model: BuiltModel, sizes: Array, variances: Array, interval: str
) -> dict[str, tuple[float, float, float]]:
    """Return the estimate, standard error and floor of each of the model's totals."""
    choose("kind of interval", interval, ("lognormal", "wald"))
    totals = {}
    for (name, members), size, variance in zip(model.totals.items(), sizes, variances, strict=True):
        totals[name] = _total(size, variance, members.sum(), interval)
    return totals


def with_empty_occasions_fixed(model: BuiltModel) -> ParameterSpace:
    """Return the parameters, fixed so that nothing can be caught on the occasions when nothing was."""
    return model.space.fixing({name: NEVER for name in model.occasion_terms.empty if model.space[name].prior})


def fit_horvitz_thompson(
    model: BuiltModel, likelihood: Likelihood, seed: int, *, se: str = "hessian", interval: str = "lognormal"
) -> Estimation:
    choose("kind of standard error", se, ("hessian", "sandwich"))
    space = with_empty_occasions_fixed(model)
    maximum = maximise(replace(likelihood, space=space))
    # The estimates come first, and then a step to each side of them in each direction, for central differences.
    step = 0.01
    points = maximum.values + step * np.vstack(
        [0 * maximum.values, maximum.inverse_hessian_root.T, -maximum.inverse_hessian_root.T]
    )

    def delta_method_variances(sizes: Array) -> Array:
        """Return the variances that are due to the parameters, from sizes of (points, totals)."""
        above, below = np.split(sizes[1:], 2)
        gradients = (above - below) / (2 * step)
        if se == "sandwich":
            gradients = maximum.scores.T @ gradients
        return (gradients**2).sum(axis=0)

    weights = 1 / probabilities_seen(model, maximum.level)(points)[:, model.joint.by_rows.kinds.of_row]
    members = np.column_stack(list(model.totals.values()))
    sizes = weights @ members
    variances = (weights[0] ** 2 - weights[0]) @ members + delta_method_variances(sizes)
    totals = as_totals(model, sizes[0], variances, interval)
    for names, given_data, given_unseen in _by_true_category(model, maximum.level, points):
        unseen = given_unseen * (weights - 1)[:, None]
        sizes = (given_data + unseen).sum(axis=2)
        # The Bernoulli variance of an animal's own category, and the geometric variance of its unseen.
        by_animal = given_data[0] * (1 - given_data[0]) + unseen[0] * (1 + unseen[0])
        variances = by_animal.sum(axis=1) + delta_method_variances(sizes)
        for name, size, variance in zip(names, sizes[0], variances, strict=True):
            # No animal is known to be in a true category.
            totals[name] = _total(size, variance, 0, interval)

    estimates = replace(maximum_estimates(space, maximum, se), totals=totals)
    source = "Hessian" if se == "hessian" else se
    note = f"Maximum likelihood given capture, with the Horvitz-Thompson N; standard errors from the {source}."
    return Estimation(estimates, [note], maximum_warnings(maximum))
