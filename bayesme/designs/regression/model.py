"""Regression on covariates that were measured with error."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesme.api.joint_design import JointDesign
from bayesme.base.arguments import choose
from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, DataError, notices, warn
from bayesme.base.parameters.priors import Prior, apply_priors
from bayesme.components.error_models import Berkson, ErrorModel
from bayesme.components.measurement.columns import (
    check_errors,
    columns_used,
    read_columns,
    reading_columns,
    validated_name,
)
from bayesme.components.true_value import Latent, as_given, categories_requested, columns_requested, read_latent
from bayesme.data import table
from bayesme.data.frames import as_frame
from bayesme.designs.regression import misfits
from bayesme.designs.regression.assembly import TRUE_FAMILIES, Assembly
from bayesme.designs.regression.estimators.calibration import FirstStage, first_stage
from bayesme.designs.regression.estimators.catalogue import reference_estimators
from bayesme.designs.regression.estimators.naive import design_at, separation
from bayesme.designs.regression.methods_text import methods_text
from bayesme.designs.regression.predictive import predictive_checks
from bayesme.formula.parsing import Formula, columns_in
from bayesme.joint.rows import Sample
from bayesme.workflow.fits.estimator import Once
from bayesme.workflow.fits.prediction import Prediction
from bayesme.workflow.fits.specification import Specification

_FAMILIES = ("gaussian", "student_t", "bernoulli", "binomial", "poisson", "negative_binomial", "multinomial")


class ErrorRegression(JointDesign):
    """A generalised linear model in the true values of covariates that were measured with error.

    Parameters
    ----------
    formula : str
        Such as ``"chd ~ sbp + age"``. A name in `errors` means its true value, in any term: ``u * v``, ``log(u)``,
        ``I(u**2)``, ``bs(u, df=4)``. Write an offset as ``offset(log(time))``, and a binomial outcome as
        ``proportion(successes, trials)``.
    data : DataFrame or path
        One row for each unit. A missing reading is fine: its true value is still modelled.
    errors : dict
        For each error-prone covariate, a `Classical`, `Additive`, `Undercount`, `Overcount`, `Detection` or `Berkson`.
    family : str
        "gaussian", "student_t", "bernoulli", "binomial", "poisson", "negative_binomial" or "multinomial".
    latent : dict, str or TrueValue, optional
        For an error-prone covariate, a `TrueValue`, or just the name of its distribution: "normal", "flexible",
        "mixture", "lognormal", "poisson" or "negative_binomial". Print the model to see what was chosen for you.
    priors : dict, optional
        A `Prior`, or a number that fixes it, for any parameter in `priors`.
    missing : str
        Whether to "raise" on rows with no outcome or exact covariate, or to "drop" them.

    Notes
    -----
    Beside "bayes" and "mle", `fit` takes "naive", "calibration" (regression calibration) and "simex". The options
    of "simex" are ``lambdas``, ``replicates``, ``extrapolant`` ("quadratic", "linear", "nonlinear" or "loess"),
    ``se`` ("jackknife", "sandwich" or "bootstrap") and, for the bootstrap, ``resamples``.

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
        family: str = "gaussian",
        latent: Latent = None,
        priors: Mapping[str, Prior | float] | None = None,
        missing: str = "raise",
    ) -> None:
        choose("family", family, _FAMILIES)
        errors, parsed = check_errors(errors), Formula.parse(formula)
        requests = read_latent(latent, errors, TRUE_FAMILIES, columns_in(parsed.outcomes))
        self._categories = [*parsed.declared, *categories_requested(requests)]
        frame = as_frame(data, categories=self._categories)
        self._parts = parts = Assembly(parsed, frame, errors, family, requests, missing)
        space = apply_priors(parts.settle(priors), priors)
        assigned = tuple(name for name, error in errors.items() if isinstance(error, Berkson))
        self._describe(parts.joint, space, "row", given=assigned)
        if parts.family.link == "identity" and parts.outcome.is_log:
            self._ratio = "geometric-mean ratio"
        self._arguments = {
            "formula": formula,
            "data": frame,
            "errors": errors,
            "family": family,
            "latent": as_given(latent),
            "priors": dict(priors or {}),
            "missing": missing,
        }
        warn(*parts.warnings)

    def _lay_out(self, sample: Sample) -> dict[str, Array]:
        found = {self._parts.outcome.name: sample.outcome}
        for name, raw in sample.readings.items():
            found[name] = raw[..., 0] if raw.shape[-1] == 1 else raw
            if validation := validated_name(name, self._parts.errors[name]):
                found[validation] = sample.validated[name]
        return found

    def _complete(self, model: Specification) -> Specification:
        parts, formula, family = self._parts, self._parts.design.formula, self._arguments["family"]
        read = [column for name, error in parts.errors.items() for column in columns_used(name, error, parts.frame)]
        exact = [name for name in formula.covariates if name not in parts.errors] + columns_requested(parts.latent)
        first = Once(partial(first_stage, parts, model.space))
        return replace(
            model,
            variables={name: parts.frame[name] for name in [*columns_in(formula.outcomes), *read, *exact]},
            estimators={**model.estimators, **reference_estimators(parts, model.space, first)},
            prediction=self._prediction,
            unestimated=partial(self._unestimated, first),
            warnings=parts.warnings,
            warnings_before=self._warnings_before,
            check_fit=partial(misfits.check_fit, parts, model.space),
            kept_assumptions=misfits.kept_assumptions(parts),
            description=self._description,
            predictive_checks=partial(predictive_checks, parts, family),
            methods_text=partial(methods_text, parts, family),
        )

    def _prediction(self, data: Any, method: str, level: int, *, true: bool = False) -> Prediction:
        parts = self._parts
        frame = parts.frame if data is None else as_frame(data, categories=self._categories)
        inputs = parts.design.inputs_for(frame)
        if true or method == "naive":
            values = [self._as_true(name, frame, prefer_name=true) for name in parts.errors]
            design_at(parts.design, inputs, values, frame, "Predict for other values.")
            blocks = parts.joint.mean_at(inputs, values)
        else:
            readings = [read_columns(own.name, own.error, frame, own.measurement) for own in parts.readings]
            table.complete(frame, {name: frame[name].isna() for name in self._observations.given}, None)
            blocks = (parts.joint if method in ("bayes", "mle") else parts.published).mean_outcome(
                parts.rows_for(frame, readings, inputs), min(level, self._finest_level) + 1
            )
        return Prediction(blocks, frame.index, parts.family.mean_range, parts.outcome.categories)

    def _as_true(self, name: str, frame: pd.DataFrame, *, prefer_name: bool) -> Array:
        """Return the column of this name, or the mean of its replicates."""
        columns = [column for column in reading_columns(name, self._parts.errors[name]) if column in frame.columns]
        columns = [name] if not columns or (prefer_name and name in frame.columns) else columns
        table.require(frame, columns, "The formula")
        values = pd.DataFrame({column: table.numbers(frame, column) for column in columns}).mean(axis=1).to_numpy()
        if np.isnan(values).any():
            raise DataError(
                f"{name!r} is empty in {table.rows(frame, np.isnan(values))}, and this prediction takes it as the true "
                "value. Leave those rows out, or predict from readings with a fit that models the error."
            )
        return values

    def _description(self) -> list[tuple[str, list[str]]]:
        parts = self._parts
        outcome = [f"{self._arguments['family']}, {parts.family.link} link", parts.outcome.remark]
        return [
            ("Outcome", [f"{parts.outcome.name}: {'; '.join(filter(None, outcome))}"]),
            ("Measurement", [readings.describe() for readings in parts.readings]),
            ("True values", parts.describe_true_values()),
        ]

    def _warnings_before(self, method: str) -> list[BayesmeWarning]:
        parts = self._parts
        relevant = notices(parts.warnings) if method == "naive" else list(parts.warnings)
        relevant += misfits.unsuited_to_calibration(parts) if method == "calibration" else []
        return [*relevant, *separation(parts, method)]

    def _unestimated(self, first: Once[FirstStage], method: str) -> tuple[Array, int]:
        if method in ("calibration", "simex"):
            return first.result.values, first.result.level
        return self._space.starts, 0
