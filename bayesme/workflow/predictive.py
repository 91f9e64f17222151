"""Set the data beside data simulated from the posterior."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesme.base.exceptions import AssumptionWarning
from bayesme.base.numerical import explained
from bayesme.base.verdict import Verdict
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
        axes.set_title(figures.wrapped(f"{name}{' (FAILS)' * (not row['ok'])}", 38), fontsize="small")
        figures.hide_y(axes)
    figures.legend_below(figure, grid[0])
    return figure


@explained("checked")
def check(fit: BayesianResults, draws: int, seed: int) -> Verdict:
    fit.model.refuse_under_survey("check()")
    model, rng = fit.model, np.random.default_rng([seed, 2])
    checks, observed, values = model.predictive_checks(), model.observations.observed, fit.chains.subset(draws)
    with np.errstate(all="ignore"):
        real = pd.Series(checks.statistics(observed))
        rows = [checks.statistics(new) for new in simulated_sets(model, values, rng)]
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
    if any(isinstance(own, AssumptionWarning) for own in fit.warnings):
        message += " The fit's own warning comes from other tests, and still stands."
    if missed:
        message = (
            f"The fit does not reproduce these: {'; '.join(missed)}. {checks.advice_on(table.index[~table['ok']])} "
            "A misfit need not matter: see whether a better model changes the answer."
        )
    return Verdict(not missed, table, message, "Predictive check", lambda: _plot(table, simulated), None, fit.warnings)
