"""The methods that only a Bayesian fit has. Any other fit says so when asked."""

from typing import Any

import xarray as xr

from bayesme.base.exceptions import NotForThisMethod
from bayesme.base.verdict import Verdict


class BayesianOnly:
    method: str

    def _needs(self, what: str, kind: str) -> NotForThisMethod:
        return NotForThisMethod(f"{what} needs {kind}, and this fit's method is {self.method!r}.")

    @property
    def sampler(self) -> str:
        """The sampler that made a Bayesian fit's draws: "laplace" or "nuts".

        Examples
        --------
        >>> fit.sampler
        'laplace'
        """
        raise self._needs("sampler", "a Bayesian fit")

    @property
    def idata(self) -> xr.DataTree:
        """A Bayesian fit as ArviZ takes it, with the pointwise log-likelihood and the log prior.

        Examples
        --------
        >>> fit.idata.posterior["x"].shape
        (4, 1000)
        """
        raise self._needs("idata", "a Bayesian fit")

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
        raise self._needs("latent()", "a Bayesian fit")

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
        raise self._needs("diagnostics()", "a Bayesian fit")

    def loo(self, *, refits: int = 10) -> Any:
        """Leave-one-unit-out cross-validation of a Bayesian fit: of a row, pool, person, matched set or animal.

        Parameters
        ----------
        refits : int
            The most units with a high Pareto k to refit exactly. Their k is then reported as 0.

        Returns
        -------
        arviz.ELPDData
            With ``elpd``, ``se``, ``p``, and for each unit ``elpd_i`` and ``pareto_k``.

        Examples
        --------
        >>> fit.loo().elpd_i.shape
        (200,)
        """
        raise self._needs("loo()", "a Bayesian fit")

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
        raise self._needs("check()", "a Bayesian fit")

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
        raise self._needs("prior_sensitivity()", "a Bayesian fit")
