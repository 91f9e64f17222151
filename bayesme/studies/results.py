"""A study's results, and their summary with Monte Carlo errors."""

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesme.base.display import with_warnings
from bayesme.base.exceptions import BayesmeWarning, ConvergenceWarning, ModelError, listing, warn
from bayesme.base.verdict import Verdict
from bayesme.studies.repeats import Record
from bayesme.workflow.fits.prediction import COLUMNS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KEYS = ["setting", "parameter", "method"]
_NUMBERS = ["truth", *COLUMNS, "rank"]
# For all of a study's ranks together.
_FALSE_ALARMS = 0.01


def _figures(rows: pd.DataFrame) -> dict[str, float]:
    """The Monte Carlo errors are those of a mean, carried through a square root where there is one."""
    good = rows[rows["failure"] == ""]
    error = good["estimate"] - good["truth"]
    means = {
        "bias": error,
        "sd": (error - error.mean()) ** 2 * len(good) / max(len(good) - 1, 1),
        "mean_se": good["sd"],
        "rmse": error**2,
        "coverage": good["truth"].between(good["lower"], good["upper"]),
        "width": good["upper"] - good["lower"],
        "power": (good["lower"] > 0) | (good["upper"] < 0),
    }
    found = {"repeats": len(rows), "failed": len(rows) - len(good), "warned": (good["warnings"] != "").sum()}
    found["truth"] = rows["truth"].mean()
    for name, values in means.items():
        mean, noise = values.astype(float).mean(), values.astype(float).sem()
        if name in ("sd", "rmse"):
            mean, noise = np.sqrt(mean), noise / (2 * np.sqrt(mean) or 1)
        elif values.dtype == bool and len(good):
            # With half a count each way, so that 20 of 20 is not taken for certainty.
            share = (values.sum() + 0.5) / (len(good) + 1)
            noise = np.sqrt(share * (1 - share) / len(good))
        found |= {name: mean, f"{name}_mcse": noise}
    return found


class Study(pd.DataFrame):
    """What `run` returns: a data frame with a row for each setting, method, parameter and repeat.

    Its columns are ``setting``, ``method``, ``parameter``, ``repeat``; the ``seed`` that the simulator was given; the
    ``truth``; the fit's ``estimate``, ``sd``, ``lower`` and ``upper``; for a Bayesian fit, the ``rank`` of the truth
    among its draws, from 0 to 1; the names of its ``warnings``; and for a fit that gave no answer, the ``failure``.

    Examples
    --------
    >>> study = bm.studies.run(bm.simulate_pooled, {"scenario": 1}, methods=["mle"], repeats=5, seed=1, workers=1)
    >>> study.shape
    (20, 13)
    """

    @property
    def _constructor(self) -> Any:
        return Study

    def _failures(self) -> list[BayesmeWarning]:
        fits = self.sort_values("failure", kind="stable").drop_duplicates(["setting", "method", "repeat"], keep="last")
        return [
            ConvergenceWarning(
                f"{len(failed)} of {len(own)} fits by {method!r} failed, and the figures are for the rest. Most often: "
                f"{failed.mode()[0]}"
            )
            for method, own in fits.groupby("method", sort=False)
            if len(failed := own["failure"][own["failure"] != ""])
        ]

    def summary(self) -> pd.DataFrame:
        """How each method did, by setting and parameter.

        Returns
        -------
        pandas.DataFrame
            The number of ``repeats``, and of fits that ``failed`` or ``warned``. Then, over all but the failed:
            ``bias``, the estimates' ``sd``, their ``mean_se``, ``rmse``, the intervals' ``coverage`` and ``width``,
            and ``power``, the share that exclude zero; each with its Monte Carlo error, as ``bias_mcse``.

        Examples
        --------
        >>> study = bm.studies.run(bm.simulate_pooled, {"scenario": 1}, methods=["mle"], repeats=5, seed=1, workers=1)
        >>> study.summary()["failed"].tolist()
        [0, 0, 0, 0]
        """
        groups = pd.DataFrame(self).groupby(KEYS, sort=False)
        table = pd.DataFrame([_figures(rows) for _, rows in groups], groups.size().index)
        places = [pd.factorize(table.index.get_level_values(key))[0] for key in reversed(KEYS)]
        return with_warnings(table.iloc[np.lexsort(places)], self._failures())

    def plot(self, *, parameters: str | Sequence[str] | None = None) -> "Figure":
        """Draw the bias, RMSE, coverage and power, each give or take two Monte Carlo errors.

        Parameters
        ----------
        parameters : str or list of str, optional
            By default, all.

        Examples
        --------
        >>> study = bm.studies.run(bm.simulate_pooled, {"scenario": 1}, methods=["mle"], repeats=5, seed=1, workers=1)
        >>> figure = study.plot(parameters="x1")
        """
        from bayesme.studies.plots import performance

        return performance(self.summary(), parameters, self.attrs.get("level", 0.95))

    def calibration(self) -> Verdict:
        """Simulation-based calibration: whether the truth's ranks among the posterior draws are uniform.

        They must be if the simulator draws the truth from the very priors that it gives the model.

        Returns
        -------
        Verdict
            Its table has a p for each parameter: the lesser, doubled, of Kolmogorov-Smirnov tests of the ranks and of
            their distances from the middle. Its ``plot()`` draws the ranks.

        Examples
        --------
        >>> study = bm.studies.run(bm.simulate_pooled, {"scenario": 1}, methods=["bayes"], repeats=2, seed=1, workers=1)
        >>> list(study.calibration().table.columns)
        ['repeats', 'mean rank', 'p', 'ok']
        """
        from bayesme.studies.plots import rank_histograms

        ranks = {key: own.to_numpy() for key, own in self.dropna(subset="rank").groupby(KEYS, sort=False)["rank"]}
        if not ranks:
            raise ModelError("Calibration needs Bayesian fits, and this study has none. Add 'bayes' to its methods.")
        rows = [
            (len(own), own.mean(), min(1, 2 * min(stats.kstest(x, "uniform").pvalue for x in (own, abs(2 * own - 1)))))
            for own in ranks.values()
        ]
        table = pd.DataFrame(rows, pd.MultiIndex.from_tuples(ranks, names=KEYS), ["repeats", "mean rank", "p"])
        table["ok"] = table["p"] >= _FALSE_ALARMS / len(table)
        wrong = listing(table.index[~table["ok"]].unique("parameter"), 6)
        message = f"The ranks of {wrong} are not uniform." if wrong else "The ranks are as uniform as chance allows."
        return Verdict(not wrong, table, message, "Calibration", lambda: rank_histograms(ranks), None, self._failures())


def study_from(records: Sequence[Record], level: float) -> Study:
    """A failed fit gets a row for each parameter that the method estimates elsewhere."""
    estimated, rows = defaultdict[tuple[str, str], dict](dict), []
    for record in records:
        estimated[record["setting"], record["method"]] |= record["rows"]
    for record in records:
        for name in estimated[record["setting"], record["method"]] or [""]:
            numbers = dict(zip(_NUMBERS, record["rows"].get(name, [np.nan] * len(_NUMBERS)), strict=True))
            answered = np.isfinite([numbers[key] for key in COLUMNS]).all()
            failure = record["failure"] or "There is no estimate, or no interval." * (not answered)
            rows.append({**record, "parameter": name, **numbers, "failure": failure})
    study = Study(rows, columns=["setting", "method", "parameter", "repeat", "seed", *_NUMBERS, "warnings", "failure"])
    study.attrs["level"] = level
    warn(*study._failures())
    return study
