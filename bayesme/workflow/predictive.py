"""Set the data beside data simulated from the posterior, or from the priors."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayesme.base.arrays import Array
from bayesme.base.progress import stage
from bayesme.base.verdict import Verdict
from bayesme.workflow.fits.bayesian import BayesianFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# For each of about ten statistics, so that a right model passes nineteen times in twenty.
_SURPRISING = 0.005
_CELLS = 2_000_000


def _plot(table: pd.DataFrame, simulated: pd.DataFrame) -> "Figure":
    from bayesme.base import figures

    figure, grid = figures.panels(len(table), size=(2.9, 1.6), across=3)
    for axes, (name, row) in zip(grid, table.iterrows(), strict=True):
        figures.histogram(axes, simulated[name].dropna().to_numpy(), "simulated")
        axes.axvline(row["observed"], color="black" if row["ok"] else figures.ORANGE, linewidth=2, label="observed")
        axes.set_title(figures.wrapped(f"{name}{' (FAILS)' * (not row['ok'])}", 38), fontsize="small")
        figures.hide_y(axes)
    figures.legend_below(figure, grid[0])
    return figure


def check(fit: BayesianFit, draws: int, seed: int) -> Verdict:
    model, rng = fit.model, np.random.default_rng([seed, 2])
    portrait, observed, values = model._portrait(), model._observations.observed, fit._chains.subset(draws)
    rows: list[dict[str, float]] = []
    size = sum(array.size for array in observed.values())
    with stage("Simulating data", len(values)) as progress, np.errstate(all="ignore"):
        real = pd.Series(portrait.statistics(observed))
        for part in np.array_split(values, min(len(values), 1 + len(values) * size // _CELLS)):
            new = model._simulate(part, rng)
            rows += [portrait.statistics({name: array[i] for name, array in new.items()}) for i in range(len(part))]
            progress.done += len(part)
    real = real[np.isfinite(real)]
    simulated = pd.DataFrame(rows, columns=real.index).replace([np.inf, -np.inf], np.nan)
    simulated = simulated.loc[:, simulated.count() > 0]
    real = real[simulated.columns]
    gaps = simulated - real
    tied = gaps.abs() <= 1e-9 * real.abs()
    tails = np.minimum(((gaps > 0) | tied).sum(), ((gaps < 0) | tied).sum()) / simulated.count()
    table = pd.DataFrame(
        {
            "observed": real,
            "lower": simulated.quantile(0.025),
            "upper": simulated.quantile(0.975),
            "p": (2 * tails).clip(upper=1),
        }
    )
    table = table.assign(ok=table["p"] >= _SURPRISING).rename_axis("statistic")
    missed = [
        f"{name} ({'higher' if gaps[name].median() < 0 else 'lower'} than simulated)"
        for name in table.index[~table["ok"]]
    ]
    message = f"Data simulated from the fit resemble the real data in all {len(table)} statistics."
    if missed:
        message = (
            f"The fit does not reproduce these: {'; '.join(missed)}. {portrait.advice_on(table.index[~table['ok']])} "
            "A misfit need not matter: see whether a better model changes the answer."
        )
    return Verdict(not missed, table, message, "Predictive check", lambda: _plot(table, simulated), None, fit.warnings)


class PriorPredictive(xr.DataTree):
    """A DataTree that can draw itself."""

    __slots__ = ()

    def plot(self) -> "Figure":
        """The distribution of each observed column, in the data and in 40 simulations from the priors."""
        return _plot_prior(
            self["observed_data"].to_dataset().data_vars, self["prior_predictive"].to_dataset().data_vars
        )


def _plot_prior(observed: Mapping, simulated: Mapping) -> "Figure":
    from bayesme.base import figures

    shares = np.linspace(0, 1, 201)

    def quantiles(values: Array) -> Array:
        # A history is best shown by its number of captures.
        binary = values.ndim == 2 and np.isin(values, (0, 1)).all()
        values = values.sum(axis=1) if binary else values[np.isfinite(values)]
        return np.quantile(values, shares, method="lower") if len(values) else np.nan * shares

    # A matched set's number of cases is fixed by design.
    observed = {name: real for name, real in observed.items() if np.ptp(quantiles(real.values)) > 0}
    figure, grid = figures.panels(len(observed), size=(3.4, 2.6), across=3)
    for axes, (name, real) in zip(grid, observed.items(), strict=True):
        own, curves = quantiles(real.values), np.array([quantiles(values) for values in simulated[name].values[0, :40]])
        lines = axes.plot(curves.T, shares, color=figures.BLUE, alpha=0.3, linewidth=0.7)
        lines[0].set_label("from the priors")
        axes.plot(own, shares, color="black", linewidth=2, label="observed")
        low, high, reach = *np.nanquantile(curves, [0.02, 0.98]), 5 * np.ptp(own)
        low, high = min(own[0], max(low, own[0] - reach)), max(own[-1], min(high, own[-1] + reach))
        axes.set_xlim(low - 0.03 * (high - low), high + 0.03 * (high - low))
        axes.set_xlabel(figures.literal(name))
    grid[0].set_ylabel("Cumulative share")
    figures.legend_below(figure, grid[0])
    return figure
