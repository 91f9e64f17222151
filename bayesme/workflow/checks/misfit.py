"""The few predictive checks that every fit runs: those whose failure would move the answer."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.exceptions import AssumptionWarning, BayesmeWarning
from bayesme.base.moments import correlation
from bayesme.base.progress import stage
from bayesme.engine.model import JointModel
from bayesme.engine.rows import Sample

type Residuals = Callable[[Sample], Array]
"""From a real or simulated data set to a residual for each unit."""

# A first few simulations clear most models. The rest are for those that they leave in doubt.
_FIRST_SIMULATIONS = 15
_ALL_SIMULATIONS = 150
# In SDs of the simulations. With about five checks, a right model is then doubted in under one fit of a hundred.
_IN_DOUBT = 1.8
_STILL_IN_DOUBT = 2.4
_SURPRISING = 3.2
# No further simulation would clear a gap of this many SDs.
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


def _simulate(joint: JointModel, names: Sequence[str], draws: Array, count: int) -> Iterator[Sample]:
    """Yield `count` data sets, simulated at evenly spaced draws. The same count always gives the same sets."""
    chosen = draws[np.linspace(0, len(draws) - 1, count).astype(int)]
    simulated = joint.simulate(names, chosen, np.random.default_rng(count))
    for i in range(count):
        outcome = None if simulated.outcome is None else simulated.outcome[i]
        readings = {name: values[i] for name, values in simulated.readings.items()}
        validated = {name: values[i] for name, values in simulated.validated.items()}
        yield Sample(outcome, readings, validated)


def _gap_and_sd(misfit: Misfit, observed: float, simulated: Sequence[float]) -> tuple[float, float]:
    """Return how far the real statistic lies from the mean of the finite simulated ones, and their SD.

    Where there is nothing to judge by, the gap is zero or the SD is infinite.
    """
    finite = np.ma.masked_invalid(simulated)
    gap = float(np.ma.filled(observed - finite.mean(), 0))
    sd = float(np.ma.filled(finite.std(ddof=1), np.inf))
    if not np.isfinite(gap):
        return 0.0, sd
    return gap if misfit.one_sided else abs(gap), sd


def find_misfits(
    joint: JointModel, names: Sequence[str], draws: Array, misfits: Sequence[Misfit]
) -> list[BayesmeWarning]:
    """Return a warning for each statistic that is surprisingly and materially unlike those simulated at `draws`."""
    # The simulated statistics of each misfit that is neither cleared nor proved.
    in_doubt: dict[Misfit, list[float]] = {misfit: [] for misfit in misfits}
    proved: list[Misfit] = []

    def narrow(samples: Iterable[Sample], sds: float, share_of_least: float) -> None:
        """Add these samples' statistics, and settle each misfit whose gap is beyond doubt or within either limit."""
        for sample in samples:
            for misfit, simulated in in_doubt.items():
                simulated.append(misfit.statistic(sample))
        for misfit, simulated in list(in_doubt.items()):
            gap, sd = _gap_and_sd(misfit, observed[misfit], simulated)
            if gap > max(_CERTAIN * sd, 1.5 * misfit.least):
                proved.append(misfit)
                del in_doubt[misfit]
            elif not gap > max(sds * sd, share_of_least * misfit.least):
                del in_doubt[misfit]

    real = joint.observed
    with stage("Checking the fit"), np.errstate(all="ignore"):
        observed = {misfit: misfit.statistic(real) for misfit in misfits}
        if in_doubt:
            narrow(_simulate(joint, names, draws, _FIRST_SIMULATIONS), _IN_DOUBT, 0.6)
        if in_doubt:
            # Start afresh, without the simulations that raised the doubt.
            in_doubt = {misfit: [] for misfit in in_doubt}
            samples = list(_simulate(joint, names, draws, _ALL_SIMULATIONS))
            narrow(samples[::4], _STILL_IN_DOUBT, 0.8)
            del samples[::4]
            narrow(samples, _SURPRISING, 1.0)
    messages = [misfit.message for misfit in misfits if misfit in proved or misfit in in_doubt]
    return [AssumptionWarning(message) for message in dict.fromkeys(messages)]


def _skewness(values: Array) -> float:
    """Return the skewness, on a scale that is relative where it is large."""
    values = values[np.isfinite(values)]
    centred = values - values.mean()
    return float(np.arcsinh(np.mean(centred**2 * centred) / np.mean(centred**2) ** 1.5))


def _tail_weight(values: Array) -> float:
    """Return the log of the SD over the mean absolute deviation, which is steadier than the kurtosis."""
    values = values[np.isfinite(values)]
    return float(np.log(values.std() / np.abs(values - values.mean()).mean()))


def shape_misfits(residuals_in: Residuals, message: str, *, of_pools: bool) -> list[Misfit]:
    """Return the checks of some residuals' skewness and tails. Those of pools must be twice as far out to matter."""
    least_skewness, least_tail_weight = (0.5, 0.08) if of_pools else (0.25, 0.04)
    return [
        Misfit(lambda sample: _skewness(residuals_in(sample)), least_skewness, message),
        Misfit(lambda sample: _tail_weight(residuals_in(sample)), least_tail_weight, message),
    ]


def spread_along(residuals_in: Residuals, column: Array) -> Callable[[Sample], float]:
    """Return the statistic that is the correlation of some absolute residuals with a column."""
    return lambda sample: correlation(np.abs(residuals_in(sample)), column)
