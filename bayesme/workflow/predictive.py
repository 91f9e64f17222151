"""Set the data beside data simulated from the posterior."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesme.base.exceptions import AssumptionWarning
from bayesme.base.numerical import explained
from bayesme.base.verdict import Verdict
from bayesme.workflow.checks.catalogue import predictive_checks
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.simulations import simulated_sets

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# For each of about ten statistics, so that a right model passes nineteen times in twenty.
_SURPRISING = 0.005


def _plot(table: pd.DataFrame, simulated: pd.DataFrame) -> "Figure":
    from bayesme.base import figures

    figure, grid = figures.panels(len(table), size=(2.9, 1.6), across=3)
    for axes, (name, row) in zip(grid, table.iterrows(), strict=True):
        figures.histogram(axes, simulated[name].dropna().to_numpy(), "simulated")
        axes.axvline(row["observed"], color="black" if row["ok"] else figures.ORANGE, linewidth=2, label="observed")
        title = str(name) if row["ok"] else f"{name} (FAILS)"
        axes.set_title(figures.wrapped(title, 38), fontsize="small")
        figures.hide_y(axes)
    figures.legend_below(figure, grid[0])
    return figure


def _statistics_table(real: pd.Series, simulated: pd.DataFrame) -> pd.DataFrame:
    """Return each statistic with its simulations' 95% range and a two-sided p. `simulated` has a row for each."""
    gaps = simulated - real
    tied = gaps.abs() <= 1e-9 * real.abs()
    at_or_above = ((gaps > 0) | tied).sum()
    at_or_below = ((gaps < 0) | tied).sum()
    smaller_tail = np.minimum(at_or_above, at_or_below) / simulated.count()
    table = pd.DataFrame(
        {
            "observed": real,
            "lower": simulated.quantile(0.025),
            "upper": simulated.quantile(0.975),
            "p": (2 * smaller_tail).clip(upper=1),
        }
    )
    return table.assign(ok=table["p"] >= _SURPRISING).rename_axis("statistic")


def _describe_miss(name: str, real: float, simulated: pd.Series) -> str:
    direction = "higher" if (simulated - real).median() < 0 else "lower"
    return f"{name} ({direction} than simulated)"


@explained("checked")
def check(fit: BayesianResults, draws: int, seed: int) -> Verdict:
    fit.model.refuse_under_survey("check()")
    model = fit.model
    checks = predictive_checks(model.built)
    rng = np.random.default_rng([seed, 2])
    values = fit.chains.subset(draws)
    with np.errstate(all="ignore"):
        real = pd.Series(checks.statistics(model.observations.observed))
        rows = [checks.statistics(data_set) for data_set in simulated_sets(model, values, rng)]
    # Keep the statistics that are finite in the real data and in some simulation.
    real = real[np.isfinite(real)]
    simulated = pd.DataFrame(rows, columns=real.index).replace([np.inf, -np.inf], np.nan)
    simulated = simulated.loc[:, simulated.count() > 0]
    table = _statistics_table(real[simulated.columns], simulated)

    failed = table.index[~table["ok"]]
    if failed.empty:
        message = f"Data simulated from the fit resemble the real data in all {len(table)} statistics."
        if any(isinstance(caution, AssumptionWarning) for caution in fit.warnings):
            message += " The fit's own warning comes from other tests, and still stands."
    else:
        misses = "; ".join(_describe_miss(name, real[name], simulated[name]) for name in failed)
        message = (
            f"The fit does not reproduce these: {misses}. {checks.advice_on(failed)} "
            "A misfit need not matter: see whether a better model changes the answer."
        )
    return Verdict(
        failed.empty, table, message, "Predictive check", lambda: _plot(table, simulated), None, fit.warnings
    )
