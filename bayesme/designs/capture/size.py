"""The population's size, in all and by group."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesme.base.arguments import choose
from bayesme.base.arrays import Array, distinct_rows
from bayesme.base.choices import recorded
from bayesme.base.exceptions import DataError
from bayesme.base.graphs.blocks import PerUnit
from bayesme.base.progress import stage
from bayesme.data import table
from bayesme.designs.capture.study import Study
from bayesme.designs.capture.terms import NEVER
from bayesme.engine.expressions import CategoryShares
from bayesme.estimators.estimates import Estimation, maximum_estimates, maximum_warnings
from bayesme.inference.optimisation.maximum import maximise
from bayesme.inference.refinement import Likelihood
from bayesme.resolve.reading.categories import labels_of

MOST_GROUPS = 30


def groups(
    frame: pd.DataFrame, covariates: Sequence[str], by: Sequence[str] | None, declared: Collection[str]
) -> dict[str, Array]:
    """Which animals each total counts. By default the groups are those of the formula's categorical covariates."""
    found = {"N": np.ones(len(frame), dtype=bool)}

    def few(name: str) -> bool:
        most = MOST_GROUPS if table.is_text(frame[name]) or name in declared else 2
        return frame[name].nunique(dropna=False) <= most

    for name in recorded("groups", lambda: [*filter(few, covariates)]) if by is None else by:
        levels = frame[name].drop_duplicates().sort_values()
        if len(levels) > MOST_GROUPS:
            raise DataError(
                f"by={name!r} has {len(levels)} values, and N is given for at most {MOST_GROUPS} groups. Merge some."
            )
        table.covariate(frame, name, categorical=True)
        found |= {
            f"N[{name}={label}]": (frame[name] == level).to_numpy()
            for level, label in zip(levels, table.identifiers(levels), strict=True)
        }
    return found


def probabilities_seen(study: Study, level: int) -> Callable[[Array], Array]:
    """From rows of parameters to the probability that each kind of animal is seen."""
    log_seen = PerUnit(study.space.names, [study.joint.by_rows.selection_by_kind(level + 1)])
    return lambda draws: np.exp(log_seen(draws).clip(-30, 0))


def _by_true_category(study: Study, level: int, draws: Array) -> Iterator[tuple[list[str], Array, Array]]:
    """Yield the names of a misclassified covariate's totals, and their probabilities as (draws, those, animals).

    One is for the animal itself, and one for an unseen animal that is like it.
    """
    if not study.true_groups:
        return
    own, everyone, seen = np.moveaxis(
        PerUnit(study.space.names, study.joint.by_rows.blocks(CategoryShares, level))(draws), 1, 0
    )
    unseen = (
        everyone - seen * probabilities_seen(study, level - 1)(draws)[:, None, study.joint.by_rows.kinds[0]]
    ).clip(1e-300)
    first = 0
    for name, levels in study.terms.levels.items():
        part, first = slice(first, first + len(levels)), first + len(levels)
        if name in study.true_groups:
            names = [f"N[{name}={label}]" for label in labels_of(levels)]
            yield names, own[:, part], unseen[:, part] / unseen[:, part].sum(axis=1, keepdims=True)


def _share_out(counts: Array, shares: Array, rng: np.random.Generator) -> Array:
    """Return totals of (draws, categories), from counts of (draws, cells) and shares of (draws, categories, cells)."""
    shares = shares.transpose(0, 2, 1)
    return rng.multinomial(counts, shares / shares.sum(axis=2, keepdims=True)).sum(axis=1)


def draw_sizes(study: Study, draws: Array, level: int, seed: int) -> dict[str, Array]:
    """Each animal seen stands for a geometric number like it that were not."""
    members = np.column_stack([study.joint.by_rows.kinds[0], *study.groups.values()])
    first, cell_of = distinct_rows(members)
    cells, counts = members[first], np.bincount(cell_of)
    probabilities, rng, sizes = probabilities_seen(study, level), np.random.default_rng([seed, 1]), []
    width = 8 * len(members) if study.true_groups else len(cells)
    with stage("Counting the unseen", len(draws)) as progress:
        for part in np.array_split(draws, 1 + len(draws) * width // 2_000_000):
            seen = probabilities(part)[:, cells[:, 0]]
            unseen = rng.poisson(rng.gamma(counts, (1 - seen) / seen).clip(max=1e13))
            sizes.append(dict(zip(study.groups, ((counts + unseen) @ cells[:, 1:]).T, strict=True)))
            for names, own, others in _by_true_category(study, level, part):
                totals = _share_out(np.ones(own[:, 0].shape, dtype=int), own, rng) + _share_out(
                    unseen, others[:, :, first], rng
                )
                sizes[-1] |= zip(names, totals.T, strict=True)
            progress.done += len(part)
    return {name: np.concatenate([own[name] for own in sizes]) for name in sizes[0]}


def as_totals(study: Study, sizes: Array, variances: Array, interval: str) -> dict[str, tuple[float, float, float]]:
    choose("kind of interval", interval, ("lognormal", "wald"))
    floors = [float(members.sum()) if interval == "lognormal" else -np.inf for members in study.groups.values()]
    return dict(
        zip(study.groups, zip(sizes.tolist(), np.sqrt(variances.clip(0)).tolist(), floors, strict=True), strict=True)
    )


def fit_horvitz_thompson(
    study: Study, likelihood: Likelihood, seed: int, *, se: str = "hessian", interval: str = "lognormal"
) -> Estimation:
    choose("kind of standard error", se, ("hessian", "sandwich"))
    space = study.space.fixing({name: NEVER for name in study.terms.empty if study.space[name].prior})
    maximum = maximise(replace(likelihood, space=space))
    probabilities, members = probabilities_seen(study, maximum.level), np.column_stack(list(study.groups.values()))
    nudged = maximum.values + 0.01 * np.vstack([0 * maximum.values, maximum.spread.T, -maximum.spread.T])
    weights = 1 / probabilities(nudged)[:, study.joint.by_rows.kinds[0]]

    def through_parameters(sizes: Array) -> Array:
        slopes = np.subtract(*sizes[1:].reshape(2, -1, sizes.shape[1])) / 0.02
        return ((slopes if se == "hessian" else maximum.scores.T @ slopes) ** 2).sum(axis=0)

    variances = (weights[0] ** 2 - weights[0]) @ members + through_parameters(sizes := weights @ members)
    totals = as_totals(study, sizes[0], variances, interval)
    for names, own, others in _by_true_category(study, maximum.level, nudged):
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
