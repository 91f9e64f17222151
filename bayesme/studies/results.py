"""A study's results, and their summary with Monte Carlo errors."""

from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesme.base.arrays import Array
from bayesme.base.display import with_warnings
from bayesme.base.exceptions import BayesmeWarning, ConvergenceWarning, ModelError, listing, warn
from bayesme.base.verdict import Verdict
from bayesme.studies.repeats import Record
from bayesme.workflow.fits.prediction import COLUMNS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KEYS = ["setting", "parameter", "method"]
_NUMBERS = ["truth", *COLUMNS, "rank"]
# The chance that calibration fails by luck, for all of a study's ranks together.
_FALSE_ALARMS = 0.01


def _mean(values: pd.Series) -> tuple[float, float]:
    """Return a mean and its Monte Carlo error."""
    values = values.astype(float)
    return values.mean(), values.sem()


def _root_mean(squares: pd.Series) -> tuple[float, float]:
    """Return the square root of a mean, and its Monte Carlo error by the delta method."""
    mean, error = _mean(squares)
    root = np.sqrt(mean)
    return root, error / (2 * root) if root else error


def _share(flags: pd.Series) -> tuple[float, float]:
    """Return the share that are true, and its Monte Carlo error."""
    if flags.empty:
        return np.nan, np.nan
    # With half a count each way, so that 20 of 20 is not taken for certainty.
    padded = (flags.sum() + 0.5) / (len(flags) + 1)
    return flags.mean(), np.sqrt(padded * (1 - padded) / len(flags))


def _performance(rows: pd.DataFrame) -> dict[str, float]:
    """Return one row of `Study.summary`, from the repeats of one setting, parameter and method."""
    good = rows[rows["failure"] == ""]
    errors = good["estimate"] - good["truth"]
    measures = {
        "bias": _mean(errors),
        "sd": _root_mean((errors - errors.mean()) ** 2 * len(good) / max(len(good) - 1, 1)),
        "mean_se": _mean(good["sd"]),
        "rmse": _root_mean(errors**2),
        "coverage": _share(good["truth"].between(good["lower"], good["upper"])),
        "width": _mean(good["upper"] - good["lower"]),
        "power": _share((good["lower"] > 0) | (good["upper"] < 0)),
    }
    performance = {
        "repeats": len(rows),
        "failed": len(rows) - len(good),
        "warned": (good["warnings"] != "").sum(),
        "truth": rows["truth"].mean(),
    }
    for name, (value, mcse) in measures.items():
        performance[name] = value
        performance[f"{name}_mcse"] = mcse
    return performance


def _uniformity_p(ranks: Array) -> float:
    """Return the lesser p, doubled, of tests of the ranks and of their distances from the middle."""
    of_location = stats.kstest(ranks, "uniform").pvalue
    of_spread = stats.kstest(abs(2 * ranks - 1), "uniform").pvalue
    return min(1, 2 * min(of_location, of_spread))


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
        """Return a warning for each method of which some fits failed."""
        # One row for each fit: a failed one, if it has any.
        fits = self.sort_values("failure", kind="stable").drop_duplicates(["setting", "method", "repeat"], keep="last")
        cautions: list[BayesmeWarning] = []
        for method, rows in fits.groupby("method", sort=False):
            failures = rows["failure"][rows["failure"] != ""]
            if len(failures):
                message = (
                    f"{len(failures)} of {len(rows)} fits by {method!r} failed, and the figures are for the rest. "
                    f"Most often: {failures.mode()[0]}"
                )
                cautions.append(ConvergenceWarning(message))
        return cautions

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
        table = pd.DataFrame([_performance(rows) for _, rows in groups], groups.size().index)
        # Sorted by setting, then parameter, then method, each in the order in which it first appears.
        codes = [pd.factorize(table.index.get_level_values(key))[0] for key in reversed(KEYS)]
        return with_warnings(table.iloc[np.lexsort(codes)], self._failures())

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

        groups = self.dropna(subset="rank").groupby(KEYS, sort=False)["rank"]
        ranks = {key: values.to_numpy() for key, values in groups}
        if not ranks:
            raise ModelError("Calibration needs Bayesian fits, and this study has none. Add 'bayes' to its methods.")
        rows = [(len(values), values.mean(), _uniformity_p(values)) for values in ranks.values()]
        table = pd.DataFrame(rows, pd.MultiIndex.from_tuples(ranks, names=KEYS), ["repeats", "mean rank", "p"])
        table["ok"] = table["p"] >= _FALSE_ALARMS / len(table)
        wrong = listing(table.index[~table["ok"]].unique("parameter"), 6)
        message = f"The ranks of {wrong} are not uniform." if wrong else "The ranks are as uniform as chance allows."
        return Verdict(not wrong, table, message, "Calibration", lambda: rank_histograms(ranks), None, self._failures())


def study_from(records: Sequence[Record], level: float) -> Study:
    """Return the records as a table. A failed fit gets a row for each parameter that its method estimates elsewhere."""
    estimated: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)
    for record in records:
        estimated[record["setting"], record["method"]] |= dict.fromkeys(record["rows"])
    rows = []
    for record in records:
        # A method that never gave an estimate still gets a row, under an empty name.
        parameters = list(estimated[record["setting"], record["method"]]) or [""]
        for name in parameters:
            values = record["rows"].get(name, [np.nan] * len(_NUMBERS))
            numbers = dict(zip(_NUMBERS, values, strict=True))
            failure = record["failure"]
            if not failure and not np.isfinite([numbers[key] for key in COLUMNS]).all():
                failure = "There is no estimate, or no interval."
            rows.append({**record, "parameter": name, **numbers, "failure": failure})
    study = Study(rows, columns=["setting", "method", "parameter", "repeat", "seed", *_NUMBERS, "warnings", "failure"])
    study.attrs["level"] = level
    warn(*study._failures())
    return study
