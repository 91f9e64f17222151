"""Regression for individuals, from assays of their pooled specimens."""

from collections.abc import Mapping
from typing import Any

from bayesme.api.designs.design import Design
from bayesme.base.parameters.priors import Prior
from bayesme.model.error_models import Additive, Classical, Misclassified
from bayesme.model.weighting.survey import Survey
from bayesme.resolve.designs.pools import read_pooled_outcome
from bayesme.resolve.designs.testing import read_tested_pools


class PooledRegression(Design):
    """A regression for each person's biomarker, which was assayed only in pools.

    Parameters
    ----------
    formula : str
        Such as ``"pcb ~ age + sex"``. The outcome is the column of the pools' readings. Add ``(1 | site)`` where each
        pool lies within one site.
    data : DataFrame or path
        One row for each person. Without `assays`, each row also holds the reading of the person's pool.
    pool : str
        The column of pool ids.
    family : str
        The distribution of a person's biomarker: "lognormal", "gamma", "gaussian" or "student_t". With "bernoulli" each
        pool was tested, and is truly positive if any member is.
    link : str, optional
        For the gamma, "log" (the default) or "inverse".
    assays : DataFrame or path, optional
        One row for each assay, with the pool's id and the reading. Several rows for a pool are replicates.
    volume : str, optional
        The column of the volume that each person put in, in any unit. By default they are equal.
    sigma : str, optional
        A formula for the log of `sigma`, such as ``"~ race"``, where people's spread differs by group. `sigma` is
        then that at the covariates' means, and each column has a ``log_sigma_ratio``.
    error : Classical, Additive or Misclassified, optional
        Additive assay error. The SD of `Classical` is a number, a column or a `Prior`; left out, it is learned from
        replicates. `Additive` is for an error that is not normal. `Misclassified` gives a test's sensitivity and
        specificity.
    processing_error : bool
        Add a normal error that a pool's replicates share, and that pools of one do not have.
    limit, upper_limit : float, str or False, optional
        A detection limit, or its column. A reading at or below `limit`, or at or above `upper_limit`, is censored
        there. Left out, a clear pile of noisy readings at either end is a limit; False is for none.
    priors : dict, optional
        A `Prior`, or a number that fixes it, for any parameter in `priors`.
    missing : str
        Whether to "raise" on a pool with no reading or with an incomplete member, or to "drop" that whole pool.
        Tested pools can also "impute" their members' covariates.
    survey : Survey, optional
        The design of the survey from which the people came, in columns of `data`. A pool has its members' mean weight,
        and must lie within one PSU.
    retest : str, optional
        For tested pools, the column of the members' own results. It is empty for those who were not tested alone.

    Notes
    -----
    Beside "bayes" and "mle", `fit` takes "naive", "mcmle" (options ``draws`` and ``mc_se``) and "mcem" (``draws``).

    Examples
    --------
    >>> people = bm.simulate_pooled(2, seed=1)
    >>> pooled = bm.PooledRegression("y ~ x1 + x2", people, pool="pool")
    >>> pooled.fit("mle").ratios().index.tolist()
    ['x1', 'x2']
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        pool: str,
        family: str = "lognormal",
        link: str | None = None,
        assays: Any = None,
        volume: str | None = None,
        sigma: str | None = None,
        error: Classical | Additive | Misclassified | None = None,
        processing_error: bool = False,
        limit: float | str | None = None,
        upper_limit: float | str | None = None,
        priors: Mapping[str, Prior | float] | None = None,
        missing: str = "raise",
        survey: Survey | None = None,
        retest: str | None = None,
    ) -> None:
        self._resolve(
            read_tested_pools if family == "bernoulli" else read_pooled_outcome,
            formula=formula,
            data=data,
            pool=pool,
            family=family,
            link=link,
            assays=assays,
            volume=volume,
            sigma=sigma,
            error=error,
            processing_error=processing_error,
            limit=limit,
            upper_limit=upper_limit,
            priors=priors,
            missing=missing,
            survey=survey,
            retest=retest,
        )
