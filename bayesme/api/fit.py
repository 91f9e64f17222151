"""What every fit can do, whatever its design and method."""

import datetime
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from types import MethodType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesme.api.bayesian_only import BayesianOnly
from bayesme.base.arguments import check_keywords, check_level, choose, is_number
from bayesme.base.arrays import Array
from bayesme.base.display import Page, Printable, with_warnings
from bayesme.base.exceptions import BayesmeWarning, DataWarning, IntegrationWarning, ModelError, is_doubtful, warn
from bayesme.base.graphs.blocks import Block
from bayesme.base.numerical import explained
from bayesme.base.progress import stage
from bayesme.base.version import __version__
from bayesme.data.table import rows
from bayesme.inference.convergence import Check

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayesme.api.model import Model

COLUMNS = ["estimate", "sd", "lower", "upper"]
type Bounds = tuple[Any, Any]
ANYWHERE: Bounds = (-np.inf, np.inf)


@dataclass(frozen=True)
class Prediction:
    """A design's expression for the mean outcome in new rows."""

    blocks: Sequence[Block]
    """Each gives (rows,), or (categories, rows)."""
    index: pd.Index
    bounds: Bounds = ANYWHERE
    categories: Sequence[Any] = ()
    quantile: Callable[[Array, Array, slice], Array] | None = None
    """For a predictive interval: the outcome in some rows, given rows of parameter values and a probability each."""
    undefined: str = ""
    """Why a row may have no prediction."""

    def with_interval(self, table: pd.DataFrame, draws: Array, level: float) -> pd.DataFrame:
        """Add the predictive interval, if there is one. Every row gets the same evenly spread probabilities."""
        if self.quantile is None:
            return table
        chances = np.random.default_rng(0).permutation((np.arange(len(draws)) + 0.5) / len(draws))
        pieces = (self.quantile(draws, chances, slice(first, first + 500)) for first in range(0, len(table), 500))
        ends = np.hstack([np.quantile(piece, [(1 - level) / 2, (1 + level) / 2], axis=0) for piece in pieces])
        return table.assign(predictive_lower=ends[0], predictive_upper=ends[1])

    def frame(self, summaries: np.ndarray) -> pd.DataFrame:
        """From an array of (COLUMNS, ..., rows)."""
        index = self.index
        if self.categories:
            repeated = index.repeat(len(self.categories))
            levels = [repeated.get_level_values(i) for i in range(index.nlevels)]
            categories = list(self.categories) * len(index)
            index = pd.MultiIndex.from_arrays([*levels, categories], names=[*index.names, "category"])
        return pd.DataFrame(summaries.T.reshape(len(index), -1), index, COLUMNS)


def integration_cautions(checks: Sequence[Check]) -> list[BayesmeWarning]:
    failed = [str(check) for check in checks if not check.ok]
    message = (
        f"The true values could not be integrated out accurately, even by the finest rule: the "
        f"{'; the '.join(failed)}. The results may be off. Look for a value far from the rest, or try a simpler model."
    )
    return [IntegrationWarning(message)] if failed else []


def workflow(module: str) -> Any:
    """The one way back from a model or a fit to the workflow, which is built on them: by name, at first use."""
    return import_module(f"bayesme.workflow.{module}")


class Fit(BayesianOnly, Printable):
    """The result of `Model.fit`.

    Attributes
    ----------
    model : Model
    method : str
    seed : int
        Passing it to `Model.fit` again gives the same result.
    warnings : tuple of BayesmeWarning
        The reasons to doubt this fit; they are printed with it and with its tables.

    Examples
    --------
    The methods' examples use this model and fit:

    >>> data = bm.simulate_regression(1, n=200, seed=1).rename(columns={"u": "x"})
    >>> model = bm.ErrorRegression("y ~ x", data, errors={"x": bm.Classical(sd=0.3)})
    >>> fit = model.fit(seed=1)
    >>> fit.method, fit.seed, fit.warnings
    ('bayes', 1, ())
    """

    def __init__(self, model: "Model", method: str, seed: int, cautions: Sequence[BayesmeWarning]) -> None:
        self.model = model
        self.method = method
        self.seed = seed
        self._date: str | None = datetime.date.today().isoformat()
        self._version = __version__
        # What `report` takes by default. The command line saves them, so that the page can be made again.
        self._report_others: Mapping[str, Fit] | None = None
        self._report_per: Mapping[str, float] | None = None
        self.warnings = (*model._read_notices, *model._cautions_for(method), *cautions)

    def _summary(self, level: float) -> pd.DataFrame:
        raise NotImplementedError

    def _ratios(self, increments: Mapping[str, float], level: float) -> pd.DataFrame:
        raise NotImplementedError

    @property
    def _level(self) -> int:
        """Of the integration rule."""
        raise NotImplementedError

    def _derive(
        self, function: Callable[[Array], Array], level: float, bounds: Bounds = ANYWHERE, most: int | None = None
    ) -> Array:
        """COLUMNS for a function of rows of all parameters; of at `most` that many draws, if it is costly."""
        raise NotImplementedError

    def _predict(self, prediction: Prediction, level: float) -> pd.DataFrame:
        raise NotImplementedError

    def __getattr__(self, name: str) -> Any:
        """The methods that a design adds to its fits."""
        own = vars(self)["model"]._fit_methods() if "model" in vars(self) else {}
        return MethodType(own[name], self) if name in own else object.__getattribute__(self, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.model._fit_methods()]

    def _notes(self) -> list[str]:
        """Sentences on how the fit was made."""
        raise NotImplementedError

    def _plots(self) -> dict[str, Callable[..., "Figure"]]:
        """The kinds of plot that only this method has."""
        return {}

    def _named(self, *roles: str) -> list[str]:
        space = self.model._space
        return [n for n in self._summary(0.95).index if (space[n].role if n in space.names else "outcome") in roles]

    @property
    def _main(self) -> list[str]:
        """The outcome model's parameters, and any totals."""
        return self._named("coefficient", "outcome")

    @property
    def _total_names(self) -> list[str]:
        return [name for name in self._main if name not in self.model._space.names]

    @property
    def _slopes(self) -> list[str]:
        return [name for name in self._named("coefficient") if name.partition("[")[0] != "Intercept"]

    @property
    def _doubtful(self) -> bool:
        return is_doubtful(self.warnings)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The estimates, one row for each parameter.

        Parameters
        ----------
        level : float
            The probability of the equal-tailed interval.

        Returns
        -------
        pandas.DataFrame
            ``estimate`` (the posterior median, if Bayesian), ``sd``, ``lower`` and ``upper``.
            A Bayesian fit adds ``ess``, the bulk effective sample size, and ``r_hat``.

        Examples
        --------
        >>> list(fit.summary(level=0.9).columns)
        ['estimate', 'sd', 'lower', 'upper', 'ess', 'r_hat']
        """
        check_level(level)
        return with_warnings(self._summary(level).rename_axis("parameter"), self.warnings)

    def ratios(self, per: Mapping[str, float] | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Odds, rate or geometric-mean ratios: exp(coefficient), for every coefficient but the intercept.

        Parameters
        ----------
        per : dict, optional
            The increment for some coefficients, by name; 1 for the rest.
        level : float
            The probability of the interval.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``lower``, ``upper`` and ``per``. The name of its columns says which ratio it is.

        Examples
        --------
        >>> odds = model.update(formula="I(y > 0) ~ x", family="bernoulli").fit("mle").ratios(per={"x": 2})
        >>> odds.columns.name, list(odds.index)
        ('odds ratio', ['x'])
        """
        check_level(level)
        if self.model._ratio is None:
            raise ModelError(
                "Ratios need a logit or log link, or the log of the outcome. Here a coefficient is no log ratio: "
                "read it from summary()."
            )
        if per is not None and not (isinstance(per, Mapping) and all(map(is_number, per.values()))):
            raise ModelError(f"per must be a dict of numbers by coefficient, such as {{'sbp': 10}}; not {per!r}.")
        per, names = per or {}, self._slopes
        # "u" also stands for u[b] and u[c], the coefficients of one covariate for each category.
        stems = {name: name.rpartition("[")[0] or name for name in names}
        for key in per:
            choose("coefficient", key, dict.fromkeys([*names, *stems.values()]))
            if key in self.model._categorised or any(name.startswith(f"{key}[T.") for name in names):
                raise ModelError(f"{key!r} has a ratio for each category, and no increment. Leave it out of per=.")
        increments = {name: float(per.get(name, per.get(stems[name], 1))) for name in names}
        table = self._ratios(increments, level).assign(per=list(increments.values()))
        return with_warnings(table.rename_axis(index="parameter", columns=self.model._ratio), self.warnings)

    def predict(self, data: Any = None, *, level: float = 0.95, **options: Any) -> pd.DataFrame:
        """The mean outcome in each row, with the uncertainty of that mean.

        Parameters
        ----------
        data : DataFrame or path, optional
            New rows; by default the model's own.
        level : float
            The probability of the interval.
        **options
            For `ErrorRegression` and `LabCalibration`, ``true=True`` reads error-prone columns as true values.
            Otherwise they are readings, and the true value is integrated out. For `CaptureRecapture`, ``marked``.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``sd``, ``lower`` and ``upper``, under the index of `data`. A multinomial outcome has a
            row for each category. `PooledRegression` adds ``predictive_lower`` and ``predictive_upper``, the interval
            for a new person's own value.

        Examples
        --------
        >>> fit.predict({"x": [-1.0, 0.0, 1.0]}, true=True).shape
        (3, 4)
        """
        check_level(level)
        check_keywords("predict", options, self.model._prediction)
        with stage("Predicting"), explained("used to predict"):
            prediction = self.model._prediction(data, self.method, self._level, **options)
            table = self._predict(prediction, level)
        gaps = table["estimate"].isna() & bool(prediction.undefined)
        cautions = []
        if gaps.any():
            cautions.append(DataWarning(f"There is no prediction for {rows(table, gaps)}: {prediction.undefined}."))
        warn(*cautions)
        return with_warnings(table, [*self.warnings, *cautions])

    def plot(self, kind: str | None = None, **options: Any) -> "Figure":
        """Draw the fit.

        Parameters
        ----------
        kind : str, optional
            "curve", beside the naive one, or "estimates". For a Bayesian fit, also "posterior", against the priors;
            "latent", true values against readings; and "trace". "labs", "N" and "extrapolation" are for the designs
            and the method that have them. By default, the most useful one.
        **options
            ``covariate`` and ``level`` for "curve"; ``parameters`` for "posterior".

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = fit.plot("estimates")
        """
        plots = workflow("plots").kinds(self)
        kind = next(iter(plots)) if kind is None else kind
        choose("kind of plot", kind, plots)
        check_keywords(f"plot({kind!r})", options, plots[kind])
        return plots[kind](**options)

    @property
    def log_likelihood(self) -> float:
        """The maximised log-likelihood, for a method that maximises one.

        Examples
        --------
        >>> model.fit("mle").log_likelihood < 0
        True
        """
        raise self._needs("log_likelihood", "a method that maximises a likelihood, such as 'mle'")

    @property
    def aic(self) -> float:
        """Akaike's criterion. It compares only fits that score the same observations: "naive" scores no readings.

        Examples
        --------
        >>> model.fit("mle").aic < model.update(formula="y ~ 1").fit("mle").aic
        True
        """
        raise self._needs("aic", "a method that maximises a likelihood, such as 'mle'")

    def save(self, path: str | os.PathLike[str], *, log_likelihood: bool = True) -> None:
        """Save the fit as one netCDF file, for `load` or for ArviZ. **The file holds the model's whole table of data.**

        If saving fails, any earlier file at `path` is left whole.

        Parameters
        ----------
        path : str or path
        log_likelihood : bool
            Whether to keep a Bayesian fit's pointwise log-likelihood, which is most of the file. Only a program that
            opens the file with ArviZ needs it: a fit from `load` recomputes it.

        Examples
        --------
        >>> fit.save("fit.nc", log_likelihood=False)
        """
        if not isinstance(log_likelihood, bool | np.bool_):
            raise ModelError(f"log_likelihood is True or False, not {log_likelihood!r}.")
        import_module("bayesme.api.saving").save(self, path, bool(log_likelihood))

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        others: "Mapping[str, Fit] | None" = None,
        per: Mapping[str, float] | None = None,
    ) -> None:
        """Write one self-contained HTML page: the answer, the model, the checks and a methods paragraph.

        Parameters
        ----------
        path : str or path
        others : dict, optional
            Fits to set beside this one, by name. By default the naive one and the design's main reference estimator;
            or for a fit that the command line saved, the analysis file's other methods.
        per : dict, optional
            As for `ratios`; by default, likewise, the analysis file's.

        Examples
        --------
        >>> fit.report("report.html")
        """
        workflow("report.page").report(self, path, others, per)

    def _page(self) -> Page:
        table = self._summary(0.95)
        main = self._main
        sections: list[tuple[str, Any]] = [("Outcome model, with 95% intervals", table.loc[main])]
        if len(main) < len(table):
            sections.append(("Measurement and true values", table.drop(main)))
        sections.append((f"Method: {self.method}", self._notes()))
        return Page(self.model._title(), self.warnings, sections)
