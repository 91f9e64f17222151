"""Logistic regression on an exposure that several labs measured, none of them exactly."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayesme.api.designs.design import Design
from bayesme.api.designs.lab_fit import LabFit
from bayesme.api.fit import Fit
from bayesme.base.parameters.priors import Prior
from bayesme.model.true_value import Latent
from bayesme.resolve.designs.labs import read_labs
from bayesme.workflow.fits.results import Results


class LabCalibration(Design):
    """A logistic, conditional logistic or survival model of an exposure that each study measured in its own lab.

    Parameters
    ----------
    formula : str
        Such as ``"case ~ vitamin_d + age"``. The exposure's name stands for its true value. With no matched sets, the
        outcome may be ``Surv(time, event)`` or ``Surv(entry, time, event)``, with a baseline hazard for each study.
    data : DataFrame or path
        One row for each person.
    exposure : str
        The column of local readings. It may be empty where there is a reference reading.
    reference : str, optional
        The column of the reference lab's readings, empty for people who were not re-assayed.
    study : str, optional
        The column that says which study, and so which local lab, a person belongs to.
    exposure_model : str, optional
        The covariates of the true exposure, such as ``"~ age + season"``; by default the formula's other ones.
    cuts : list of float, optional
        The boundaries between categories of the true exposure. A value on one goes in the higher category. The
        coefficients are those that exact readings would give, since the model has a slope ``within`` the categories.
    matched_set : str, optional
        The column of matched sets. Ids may restart in each study.
    lab_bias : bool, optional
        Give every lab, the reference too, a shift and a slope of its own. Left out, that is done if the re-assays
        show that some lab reads high or low.
    transform : str, optional
        "log" makes the true exposure lognormal. Errors, cuts and coefficients stay on its own scale.
    latent : dict, str or TrueValue, optional
        For the exposure, a `TrueValue`, or just the name of its distribution: "normal", "smooth", "flexible",
        "mixture" or "lognormal". Its ``mean`` is `exposure_model`. Print the model to see what was chosen for you.
    priors : dict, optional
        A `Prior`, or a number that fixes it, for any parameter in `priors`.
    missing : str
        Whether to "raise" on a person with no outcome, covariate or reading, or to "drop" them.
    family : str, optional
        For a survival outcome, "cox" (the default) or "weibull".

    Notes
    -----
    Beside "bayes" and "mle", `fit` takes "naive", "exact", "cutoff", "approximate", "full", "internalized" and
    "two_stage"; `methods` lists those that apply. Its fits also have ``labs()`` and ``reading_ratios(lab, at)``.

    Examples
    --------
    >>> people = bm.datasets.load("hdl_labs")
    >>> labs = bm.LabCalibration("diabetes ~ hdl + age", people, exposure="hdl", reference="reference", study="study")
    >>> labs.methods
    ('bayes', 'mle', 'naive', 'exact', 'approximate', 'full', 'internalized', 'two_stage')
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        exposure: str,
        reference: str | None = None,
        study: str | None = None,
        exposure_model: str | None = None,
        cuts: Sequence[float] | None = None,
        matched_set: str | None = None,
        lab_bias: bool | None = None,
        transform: str | None = None,
        latent: Latent = None,
        priors: Mapping[str, Prior | float] | None = None,
        missing: str = "raise",
        family: str | None = None,
    ) -> None:
        self._resolve(
            read_labs,
            formula=formula,
            data=data,
            exposure=exposure,
            reference=reference,
            study=study,
            exposure_model=exposure_model,
            cuts=cuts,
            matched_set=matched_set,
            lab_bias=lab_bias,
            transform=transform,
            latent=latent,
            priors=priors,
            missing=missing,
            family=family,
        )

    def _bayesme_fit(self, results: Results) -> Fit:
        return LabFit(self, results)
