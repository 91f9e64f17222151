"""The methods that only a Bayesian fit has. Any other fit says so when asked."""

from typing import Any

import xarray as xr

from bayesme.base.arguments import choose_seed, whole_number
from bayesme.base.exceptions import NotForThisMethod
from bayesme.base.verdict import Verdict
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.fits.results import Results
from bayesme.workflow.loo import loo
from bayesme.workflow.power_scaling import prior_sensitivity
from bayesme.workflow.predictive import check
from bayesme.workflow.simulations import to_arviz


class BayesianMethods:
    method: str
    seed: int
    _results: Results

    def _needs(self, what: str, kind: str) -> NotForThisMethod:
        return NotForThisMethod(f"{what} needs {kind}, and this fit's method is {self.method!r}.")

    def _bayesian(self, what: str) -> BayesianResults:
        if not isinstance(self._results, BayesianResults):
            raise self._needs(what, "a Bayesian fit")
        return self._results

    def _seed_or_default(self, seed: int | None) -> int:
        return self.seed if seed is None else choose_seed(seed)

    @property
    def sampler(self) -> str:
        """The sampler that made a Bayesian fit's draws: "laplace" or "nuts".

        Examples
        --------
        >>> fit.sampler
        'laplace'
        """
        return self._bayesian("sampler").sampler

    @property
    def idata(self) -> xr.DataTree:
        """A Bayesian fit as ArviZ takes it, with the pointwise log-likelihood and the log prior.

        Examples
        --------
        >>> fit.idata.posterior["x"].shape
        (4, 1000)
        """
        return self._bayesian("idata").idata

    def to_arviz(self, *, seed: int | None = None, draws: int | None = None) -> xr.DataTree:
        """`idata` with the groups ``prior``, ``prior_predictive`` and ``posterior_predictive``, for ArviZ's plots.

        ``observed_data`` and the predictive groups hold one number for each unit, as ``log_likelihood`` does: a row's
        outcome, a pool's mean reading, an animal's number of captures, or whether the member of a matched set with
        the highest reading is a case. The readings of the covariates are in ``constant_data``.

        Parameters
        ----------
        seed : int, optional
            By default, the fit's.
        draws : int, optional
            Thin each chain to this many draws, to save time and memory.

        Returns
        -------
        xarray.DataTree

        Examples
        --------
        >>> fit.to_arviz(draws=100).posterior_predictive["y"].shape
        (4, 100, 200)
        """
        return to_arviz(self._bayesian("to_arviz()"), draws, self._seed_or_default(seed))

    def latent(self, *, draws: int | None = None, seed: int | None = None) -> xr.Dataset:
        """Draws of the true values, one set for each posterior draw of a Bayesian fit.

        Parameters
        ----------
        draws : int, optional
            Thin each chain to this many draws, to save memory.
        seed : int, optional
            By default, the fit's.

        Returns
        -------
        xarray.Dataset
            A variable for each true value, with dims (chain, draw, unit), labelled by the data's index or ids.

        Examples
        --------
        >>> fit.latent(draws=100)["x"].mean(["chain", "draw"]).shape
        (200,)
        """
        return self._bayesian("latent()").latent(draws=draws, seed=seed)

    def diagnostics(self) -> Verdict:
        """The health of a Bayesian fit's sampler and integration.

        Returns
        -------
        Verdict
            With ``ok``, ``table``, ``message`` and ``plot()``.

        Examples
        --------
        >>> fit.diagnostics().ok
        True
        """
        return self._bayesian("diagnostics()").diagnostics()

    def loo(self, *, refits: int = 10, score: str = "all") -> Any:
        """Leave-one-unit-out cross-validation of a Bayesian fit: of a row, pool, person, matched set or animal.

        Where rows share group effects or true values, a whole group is left out, and the result says which kind.

        Parameters
        ----------
        refits : int
            The most units with a high Pareto k to refit exactly. Their k is then reported as 0.
        score : str
            "all" scores each unit's outcome and readings together, and "outcome" its outcome given its readings.

        Returns
        -------
        arviz.ELPDData
            With ``elpd``, ``se``, ``p``, and for each unit ``elpd_i`` and ``pareto_k``.

        Examples
        --------
        >>> fit.loo().elpd_i.shape
        (200,)
        """
        return loo(self._bayesian("loo()"), refits, score)

    def check(self, *, draws: int = 500, seed: int | None = None) -> Verdict:
        """Set statistics of the data beside those of data simulated from a Bayesian fit.

        Parameters
        ----------
        draws : int
            How many data sets to simulate.
        seed : int, optional
            By default, the fit's.

        Returns
        -------
        Verdict
            Its table has each statistic, the simulations' 95% range, and a two-sided p, which fails below 0.005.

        Examples
        --------
        >>> list(fit.check().table.columns)
        ['observed', 'lower', 'upper', 'p', 'ok']
        """
        results = self._bayesian("check()")
        seed = self._seed_or_default(seed)
        return check(results, whole_number("draws", draws, 400), seed)

    def prior_sensitivity(self) -> Verdict:
        """How much a Bayesian fit's answers lean on its priors, by power-scaling, with no refit.

        Returns
        -------
        Verdict
            Its table has, for each quantity, the sensitivity to all the priors, to the likelihood, and to each prior.

        Examples
        --------
        >>> fit.prior_sensitivity().ok
        True
        """
        return prior_sensitivity(self._bayesian("prior_sensitivity()"))
