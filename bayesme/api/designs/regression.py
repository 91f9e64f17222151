"""Regression on covariates that were measured with error."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayesme.api.designs.design import Design
from bayesme.base.parameters.priors import Prior
from bayesme.model.error_models.base import ErrorModel
from bayesme.model.true_value import Latent
from bayesme.model.weighting.survey import Survey
from bayesme.resolve.designs.regression import read_regression


class _Unsaid(str):
    """A default that the formula may overrule."""


_GAUSSIAN = _Unsaid("gaussian")


class ErrorRegression(Design):
    """A generalised linear model in the true values of covariates that were measured with error.

    Parameters
    ----------
    formula : str
        Such as ``"chd ~ sbp + age"``. A name in `errors` means its true value, in any term: ``u * v``, ``log(u)``,
        ``I(u**2)``, ``bs(u, df=4)``. Write an offset as ``offset(log(time))``, and a binomial outcome as
        ``proportion(successes, trials)``. Group effects are as in lme4: ``(1 | site)``, ``(1 + x | site)``,
        ``(1 | school/class)`` or ``(1 | a) + (1 | b)``.
    data : DataFrame or path
        One row for each unit. A missing reading is fine: its true value is still modelled.
    errors : dict
        For each error-prone covariate, a `Classical`, `Systematic`, `Misclassified`, `Additive`, `Undercount`,
        `Overcount`, `Detection` or `Berkson`. A "gaussian" outcome may have either of the first two, and one of
        categories the third. With ``{}``, everything is exact.
    family : str
        "gaussian", "student_t", "bernoulli", "binomial", "poisson", "negative_binomial", "ordinal" or "multinomial".
        For an outcome ``Surv(time, event)`` or ``Surv(entry, time, event)``, "cox", which is then the default, or
        "weibull"; the formula may then hold ``strata(site)``.
    latent : dict, str or TrueValue, optional
        For an error-prone covariate, a `TrueValue`, or just the name of its distribution: "normal", "smooth",
        "flexible", "mixture", "lognormal", "poisson" or "negative_binomial". Print the model to see what was chosen.
    priors : dict, optional
        A `Prior`, or a number that fixes it, for any parameter in `priors`.
    missing : str
        Whether to "raise" on rows with no outcome or exact covariate, to "drop" them, or to "impute": each incomplete
        covariate is then a true value that is missing at random, and only rows with no outcome are left out.
    frequency : str, optional
        The column that says how many identical units each row stands for.
    survey : Survey, optional
        The sampling weights and design of a survey.
    error_correlation : dict or False, optional
        For a pair of names in `errors`, the correlation of their errors as a number, a column or a `Prior`, such as
        ``{("fat", "kcal"): 0.6}``. It is reported as ``error_corr[fat, kcal]``. Any other pair's is learned if the data
        show the two errors together: in the k-th replicates of each, or in rows validated for both. False takes all
        errors as independent.
    order : list, optional
        An ordinal outcome's categories, from the lowest. Numbers, and an ordered categorical, have their own order.
    matched_set : str, optional
        The column of matched sets, for a "bernoulli" outcome. ``strata(set)`` in the formula means the same.

    Notes
    -----
    Beside "bayes" and "mle", `fit` takes "naive", "calibration" (regression calibration) and "simex", which
    for a misclassified column is MC-SIMEX. Its options are ``lambdas``, ``replicates``, ``extrapolant`` ("quadratic",
    "linear", "nonlinear" or "loess"), ``se`` ("sandwich", "jackknife" or "bootstrap") and, for the bootstrap,
    ``resamples``. Where rows are validated, "ppi" assumes no model of the error; its option is
    ``validation_probability``, the column of each row's chance of being validated.

    Examples
    --------
    >>> clusters = bm.simulate_regression(5, n=500, seed=1)
    >>> undercount = bm.ErrorRegression("y ~ u * v", clusters, errors={"u": bm.Undercount("Poisson", mu=1.5)})
    >>> slope = undercount.fit(seed=1).summary().loc["u"]
    >>> bool(slope["lower"] < 1 < slope["upper"])
    True
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        errors: Mapping[str, ErrorModel],
        family: str = _GAUSSIAN,
        latent: Latent = None,
        priors: Mapping[str, Prior | float] | None = None,
        missing: str = "raise",
        frequency: str | None = None,
        survey: Survey | None = None,
        error_correlation: Mapping[tuple[str, str], float | str | Prior] | bool | None = None,
        order: Sequence[Any] | None = None,
        matched_set: str | None = None,
    ) -> None:
        self._resolve(
            read_regression,
            formula=formula,
            data=data,
            errors=errors,
            family=None if family is _GAUSSIAN else family,
            latent=latent,
            priors=priors,
            missing=missing,
            frequency=frequency,
            survey=survey,
            error_correlation=error_correlation,
            order=order,
            matched_set=matched_set,
        )
