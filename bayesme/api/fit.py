"""What every fit can do, whatever its design and method."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesme.api.bayesian_methods import BayesianMethods
from bayesme.api.storage.saving import save
from bayesme.base.display import Page, Printable
from bayesme.base.exceptions import ModelError
from bayesme.workflow.fits.frequentist import FrequentistResults
from bayesme.workflow.fits.results import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(BayesianMethods, Printable):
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

    def __init__(self, model: Any, results: Results) -> None:
        self.model = model
        self.method = results.method
        self.seed = results.seed
        self.warnings = results.warnings
        self._results = results

    def summary(self, level: float = 0.95, *, p_values: bool = False) -> pd.DataFrame:
        """The estimates, one row for each parameter.

        Parameters
        ----------
        level : float
            The probability of the equal-tailed interval.
        p_values : bool
            For any method but "bayes", add a column ``p``: each coefficient's two-sided Wald test against zero.

        Returns
        -------
        pandas.DataFrame
            ``estimate`` (the posterior median, if Bayesian), ``sd``, ``lower`` and ``upper``.
            A Bayesian fit adds ``ess``, the bulk effective sample size, and ``r_hat``.

        Examples
        --------
        >>> list(fit.summary(level=0.9).columns)
        ['estimate', 'sd', 'lower', 'upper', 'ess', 'r_hat']
        >>> bool(model.fit("simex", seed=1).summary(p_values=True).loc["x", "p"] < 0.001)
        True
        """
        if not isinstance(p_values, bool | np.bool_):
            raise ModelError(f"p_values is True or False, not {p_values!r}.")
        table = self._results.summary(level)
        if not p_values:
            return table
        if not isinstance(self._results, FrequentistResults):
            raise self._needs("p_values=True", "a frequentist method, such as 'mle'")
        return table.assign(p=self._results.p_values(table))

    def ratios(self, per: Mapping[str, float] | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Odds, rate, hazard or geometric-mean ratios: exp(coefficient), for every coefficient but the intercept.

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
        return self._results.ratios(per, level=level)

    def group_effects(self, level: float = 0.95) -> pd.DataFrame:
        """How each group differs from the coefficients in `summary`, for a formula with a term such as ``(1 | site)``.

        Parameters
        ----------
        level : float
            The probability of the interval.

        Returns
        -------
        pandas.DataFrame
            The columns of `summary`, by ``factor``, ``group`` and ``term``. Any method but "bayes" gives each effect's
            mean given the data, with an SD that includes the uncertainty of the parameters.

        Examples
        --------
        >>> rows = bm.simulate_regression(1, n=200, seed=1).assign(site=list(range(10)) * 20)
        >>> sites = bm.ErrorRegression("y ~ u + (1 | site)", rows, errors={})
        >>> sites.fit("mle").group_effects().shape
        (10, 4)
        """
        return self._results.group_effects(level)

    def predict(self, data: Any = None, *, level: float = 0.95, **options: Any) -> pd.DataFrame:
        """The mean outcome in each row, with the uncertainty of that mean.

        Parameters
        ----------
        data : DataFrame or path, optional
            New rows; by default the model's own. A row in a known group has that group's effects. One whose id is new,
            empty or has no column is averaged over groups.
        level : float
            The probability of the interval.
        **options
            For `ErrorRegression` and `LabCalibration`, ``true=True`` reads error-prone columns as true values.
            Otherwise they are readings, and the true value is integrated out. For `CaptureRecapture`, ``marked``.
            For a survival outcome, ``times`` is needed, and the result is the probability of surviving past each.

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
        return self._results.predict(data, level=level, **options)

    def plot(self, kind: str | None = None, **options: Any) -> "Figure":
        """Draw the fit.

        Parameters
        ----------
        kind : str, optional
            "curve", beside the naive one, or "estimates". For a Bayesian fit, also "posterior", against the priors;
            "latent", true values against readings; and "trace". "groups", "labs", "N" and "extrapolation" are for
            the models and the method that have them. A survival outcome has "survival", "kaplan_meier" and
            "proportional_hazards". By default, the most useful one.
        **options
            ``covariate`` and ``level`` for "curve"; ``parameters`` for "posterior"; ``covariate``, ``at`` and ``level``
            for "survival".

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = fit.plot("estimates")
        """
        # Matplotlib takes a while to load.
        from bayesme.workflow.plots import plot

        return plot(self._results, kind, **options)

    def _maximised(self, what: str) -> FrequentistResults:
        self._results.model.refuse_under_survey(what)
        if not isinstance(self._results, FrequentistResults) or self._results.estimates.log_likelihood is None:
            raise self._needs(what, "a method that maximises a likelihood, such as 'mle'")
        return self._results

    @property
    def log_likelihood(self) -> float:
        """The maximised log-likelihood, for a method that maximises one.

        Examples
        --------
        >>> model.fit("mle").log_likelihood < 0
        True
        """
        return float(self._maximised("log_likelihood").estimates.log_likelihood)  # type: ignore[arg-type]

    @property
    def aic(self) -> float:
        """Akaike's criterion. It compares only fits that score the same observations.

        Under "mle" it scores the outcome and the readings together, so to choose covariates by it, give every model
        the same ``TrueValue(mean=)``. Under "naive" it scores the outcome alone.

        Examples
        --------
        >>> model.fit("mle").aic < model.update(formula="y ~ 1").fit("mle").aic
        True
        """
        return self._maximised("aic").aic

    def save(
        self, path: str | os.PathLike[str], *, log_likelihood: bool = True, keep: Sequence[str] | str | None = None
    ) -> None:
        """Save the fit as one netCDF file, for `load` or for ArviZ.

        **The file holds every row of the columns that the model uses, and the rows' labels.** It replaces an earlier
        saved fit at `path`, but no other file. If saving fails, the earlier one is left whole.

        Parameters
        ----------
        path : str or path
        log_likelihood : bool
            Whether to keep a Bayesian fit's pointwise log-likelihood, which is most of the file. Only a program that
            opens the file with ArviZ needs it: a fit from `load` recomputes it.
        keep : list of str or "all", optional
            More columns to store, for a later `Model.update`; or "all", for the whole table.

        Examples
        --------
        >>> fit.save("fit.nc", log_likelihood=False)
        """
        if not isinstance(log_likelihood, bool | np.bool_):
            raise ModelError(f"log_likelihood is True or False, not {log_likelihood!r}.")
        save(self._results, path, bool(log_likelihood), keep)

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
            An earlier page there is replaced, but no other file.
        others : dict, optional
            Fits to set beside this one, by name. By default the naive one and the design's main reference estimator;
            or for a fit that the command line saved, the analysis file's other methods.
        per : dict, optional
            As for `ratios`; by default, likewise, the analysis file's.

        Examples
        --------
        >>> fit.report("report.html")
        """
        from bayesme.workflow.report.page import write_report

        if others is None:
            other_results = None
        elif others == {}:
            other_results = {}
        else:
            other_results = named_results(others)
        write_report(self._results, path, other_results, per)

    def _page(self) -> Page:
        return self._results.page()


def results_of(fit: Fit) -> Results:
    return fit._results


def named_results(fits: Any) -> dict[Any, Results]:
    if not (isinstance(fits, Mapping) and fits and all(isinstance(fit, Fit) for fit in fits.values())):
        raise ModelError(
            "fits must be a dict of fits by name, such as {'bayes': model.fit(), 'naive': model.fit('naive')}."
        )
    return {name: results_of(fit) for name, fit in fits.items()}
