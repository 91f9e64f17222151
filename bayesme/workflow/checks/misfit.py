"""The few predictive checks that every fit runs: those whose failure would move the answer."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning
from bayesme.base.progress import stage
from bayesme.engine.model import JointModel
from bayesme.engine.rows import Sample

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
