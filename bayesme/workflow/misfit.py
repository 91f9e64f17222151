"""The few predictive checks that every fit runs: those whose failure would move the answer."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning
from bayesme.base.moments import correlation, residuals, row_means
from bayesme.base.progress import stage
from bayesme.engine.model import JointModel
from bayesme.engine.rows import Sample
from bayesme.engine.structure import Variable
from bayesme.model.families.normal import Normal
from bayesme.model.measurement.sharing import group_means
from bayesme.resolve.choosing.distributions import Settled
from bayesme.resolve.choosing.shape import model_matters

# A first few simulations clear most models. The rest are for those that they leave in doubt.
_FIRST, _ALL = 15, 150
# In SDs of the simulations. With about five checks, a right model is then doubted in under one fit of a hundred.
_IN_DOUBT, _STILL_IN_DOUBT, _SURPRISING = 1.8, 2.4, 3.2
# No further simulation would clear a gap of this many.
_CERTAIN = 8.0


@dataclass(frozen=True)
class Misfit:
    """One way in which a model can be wrong."""

    statistic: Callable[[Sample], float]
    least: float
    """The smallest gap between the real and the simulated statistic that can move the answer."""
    message: str
    """The cause and the remedy."""
    one_sided: bool = False
    """Only a real statistic above the simulated ones matters."""


def _samples(joint: JointModel, names: Sequence[str], draws: Array, count: int, seed: int) -> Iterator[Sample]:
    chosen = draws[np.linspace(0, len(draws) - 1, count).astype(int)]
    every = joint.simulate(names, chosen, np.random.default_rng(seed))
    for i in range(count):
        readings, validated = ({name: x[i] for name, x in own.items()} for own in (every.readings, every.validated))
        yield Sample(None if every.outcome is None else every.outcome[i], readings, validated)


def find_misfits(
    joint: JointModel, names: Sequence[str], draws: Array, misfits: Sequence[Misfit]
) -> list[BayesmeWarning]:
    """Return a warning for each statistic that is surprisingly and materially unlike those simulated at `draws`."""
    values: dict[Misfit, list[float]] = {own: [] for own in misfits}
    real, certain = joint.observed, list[Misfit]()

    def narrow(samples: Iterable[Sample], limit: float, share: float) -> None:
        """Add these samples' statistics, and keep open only the misfits that they neither clear nor prove."""
        for sample in samples:
            for own, found in values.items():
                found.append(own.statistic(sample))
        for own, found in list(values.items()):
            simulated = np.ma.masked_invalid(found)
            gap, sd = observed[own] - simulated.mean(), simulated.std(ddof=1)
            gap = np.ma.filled(gap if own.one_sided else abs(gap), 0)
            if np.isfinite(gap) and gap > max(np.ma.filled(_CERTAIN * sd, np.inf), 1.5 * own.least):
                certain.append(own)
            if own in certain or not np.inf > gap > max(np.ma.filled(limit * sd, np.inf), share * own.least):
                del values[own]

    with stage("Checking the fit"), np.errstate(all="ignore"):
        observed = {own: own.statistic(real) for own in misfits}
        if values:
            narrow(_samples(joint, names, draws, _FIRST, _FIRST), _IN_DOUBT, 0.6)
        if values:
            samples, values = list(_samples(joint, names, draws, _ALL, _ALL)), {own: [] for own in values}
            narrow(samples[::4], _STILL_IN_DOUBT, 0.8)
            narrow((own for i, own in enumerate(samples) if i % 4), _SURPRISING, 1.0)
    messages = (own.message for own in misfits if own in certain or own in values)
    return [AssumptionWarning(message) for message in dict.fromkeys(messages)]


def skewness_of(values: Array) -> float:
    """Return the skewness, on a scale that is relative where it is large."""
    values = values[np.isfinite(values)]
    values = values - values.mean()
    return float(np.arcsinh(np.mean(values**2 * values) / np.mean(values**2) ** 1.5))


def tails_of(values: Array) -> float:
    """Return the log of the SD over the mean absolute deviation, which is steadier than the kurtosis."""
    values = values[np.isfinite(values)]
    return float(np.log(values.std() / np.abs(values - values.mean()).mean()))


def _shape_remedy(variable: Variable) -> str:
    name, family = variable.name, variable.family
    if variable.measurement.on_log_scale and family.components > 1:
        return "Correct any wild reading; then try the other of 'flexible' and 'mixture' in latent=."
    if family.on_log_scale:
        return f"Try latent={{{name!r}: 'flexible'}}."
    if isinstance(family, Normal):
        return f"Correct any wild reading; then pass latent={{{name!r}: 'flexible'}}, or 'mixture' for two peaks."
    return f"Correct any wild reading; if it is positive and skewed, try latent={{{name!r}: 'lognormal'}}."


def true_value_misfits(
    joint: JointModel, rows: Array, settled: Mapping[str, Settled], effect: str | None, *, first_only: bool = False
) -> list[Misfit]:
    """Return the checks of the true values' shape and spread. `joint` holds these `rows` of the whole model.

    `effect` says what a wrong shape does, and is None where it does nothing. With `first_only` the checks use each
    unit's first reading, as they must where its number of readings depends on its outcome.
    """
    found = []

    def left(variable: Variable, sample: Sample) -> Array:
        raw, data = sample.readings[variable.name], joint.rows.data
        columns = data.get(f"mean{variable.index}", data["covariates"])
        values = raw[:, 0] if first_only else row_means(raw)
        return residuals(np.log(values) if variable.measurement.on_log_scale else values, columns)

    def of_residuals(function: Callable[[Array], float], variable: Variable, sample: Sample) -> float:
        return function(left(variable, sample))

    def spread_along(column: Array, variable: Variable, sample: Sample) -> float:
        return correlation(np.abs(left(variable, sample)), column)

    for name, own in settled.items():
        variable = joint.structure.variable(name)
        if not (variable.family.continuous and model_matters(joint, name, own.open.rough)):
            continue
        if effect is not None:
            message = (
                f"The readings of {name!r} do not have the shape that {variable.family.label} true values would give "
                f"them, which {effect}. {_shape_remedy(variable)}"
            )
            checks = ((skewness_of, 0.25), (tails_of, 0.04))
            found += [Misfit(partial(of_residuals, check, variable), least, message) for check, least in checks]
        for label, column in zip(own.open.exact.names, own.open.exact.values[rows].T, strict=True):
            if variable.per is not None:
                groups = joint.rows.factors[variable.per]
                if (means := group_means(column, groups)).std() < 1e-6 * column.std():
                    continue
                column = means
            if label not in own.open.candidates.names:
                message = (
                    f"The readings of {name!r} are correlated with {label}, which the mean of its true values leaves "
                    "out, so that part of its effect is put down to that covariate. Add it to the formula of that mean"
                    f"{'' if variable.per is None else f', in latent=, as its own mean in each {variable.per}'}."
                )
                found.append(Misfit(partial(of_residuals, partial(correlation, column), variable), 0.05, message))
            if label in own.open.exact.using(own.open.partners) and label not in own.spread.names:
                message = (
                    f"The spread of {name!r} changes with {label}, and its model does not allow that, which invents or "
                    f"hides an interaction. Put that covariate in latent={{{name!r}: bm.TrueValue(sd='~ ...')}}."
                )
                found.append(Misfit(partial(spread_along, column, variable), 0.05, message))
    return found
