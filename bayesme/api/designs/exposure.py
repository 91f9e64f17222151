"""Logistic regression for individuals, on an exposure that was assayed only in pools."""

from collections.abc import Mapping
from typing import Any

from bayesme.api.designs.design import Design
from bayesme.base.parameters.priors import Prior
from bayesme.model.error_models import Additive, Classical
from bayesme.model.true_value import Latent
from bayesme.resolve.designs.pools import read_pooled_exposure


class PooledExposure(Design):
    """A logistic regression for each person, whose exposure was assayed only in a pool of cases or of controls.

    Parameters
    ----------
    formula : str
        Such as ``"case ~ pcb + age"``. The exposure's name stands for a person's true value. It may be multiplied by
        anything that the members of each pool share.
    data : DataFrame or path
        One row for each person. Without `assays`, each row also holds the reading of the person's pool.
    exposure : str
        The column of the pools' readings, each of which is the mean over the pool's members.
    pool : str
        The column of pool ids.
    matched_set : str, optional
        The column of matched sets. The cases of some sets make one pool, and each of its control pools holds one
        control from each of those sets.
    assays : DataFrame or path, optional
        One row for each assay, with the pool's id and the reading. Several rows for a pool are replicates.
    volume : str, optional
        The column of the volume that each person put in. It must be the same for all the members of a pool.
    error : Classical or Additive, optional
        Additive assay error, as in `PooledRegression`.
    processing_error : bool
        Add a normal error that a pool's replicates share, and that pools of one do not have.
    limit, upper_limit : float, str or False, optional
        A detection limit, or its column. A reading at or below `limit`, or at or above `upper_limit`, is censored
        there. Left out, a clear pile of noisy readings at either end is a limit; False is for none.
    latent : dict, str or TrueValue, optional
        For the exposure, a `TrueValue`, or just the name of its distribution: "normal", "lognormal" or "gamma".
        Print the model to see which was chosen for you.
    likelihood : str
        "retrospective" gives the controls that distribution, and the cases the one that follows from the odds ratio.
        "prospective" is Van Domelen's, which gives both the same and overcorrects a large error.
    priors : dict, optional
        A `Prior`, or a number that fixes it, for any parameter in `priors`.
    missing : str
        Whether to "raise" on a pool with no reading or with an incomplete member, or to "drop" that whole pool.

    Notes
    -----
    Beside "bayes" and "mle", `fit` takes "naive" and "calibration". `Fit.predict` takes the exposure as a true value.

    Examples
    --------
    >>> people = bm.simulate_pooled_exposure(seed=1)
    >>> pooled = bm.PooledExposure("case ~ x + z", people, exposure="x", pool="pool")
    >>> pooled.fit("mle").ratios().index.tolist()
    ['x', 'z']
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        exposure: str,
        pool: str,
        matched_set: str | None = None,
        assays: Any = None,
        volume: str | None = None,
        error: Classical | Additive | None = None,
        processing_error: bool = False,
        limit: float | str | None = None,
        upper_limit: float | str | None = None,
        latent: Latent = None,
        likelihood: str = "retrospective",
        priors: Mapping[str, Prior | float] | None = None,
        missing: str = "raise",
    ) -> None:
        self._resolve(
            read_pooled_exposure,
            formula=formula,
            data=data,
            exposure=exposure,
            pool=pool,
            matched_set=matched_set,
            assays=assays,
            volume=volume,
            error=error,
            processing_error=processing_error,
            limit=limit,
            upper_limit=upper_limit,
            latent=latent,
            likelihood=likelihood,
            priors=priors,
            missing=missing,
        )
