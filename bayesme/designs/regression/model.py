"""Regression on covariates that were measured with error."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesme.api.fit import Prediction
from bayesme.api.model import Estimator, Model, Observations
from bayesme.base.arguments import choose
from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, DataError, DataWarning, ModelError, warn
from bayesme.base.graphs.blocks import Block, PerUnit
from bayesme.base.parameters.priors import Prior, apply_priors
from bayesme.base.progress import stage
from bayesme.components.error_models import Berkson, ErrorModel
from bayesme.components.measurement.readings import Readings, check_errors, columns_used, reading_columns
from bayesme.data import table
from bayesme.data.frames import as_frame
from bayesme.designs.regression import checks, generate
from bayesme.designs.regression.assembly import Assembly
from bayesme.designs.regression.estimators import calibration, naive, simex
from bayesme.designs.regression.families import FAMILIES
from bayesme.designs.regression.methods_text import account
from bayesme.designs.regression.predictive import portrait
from bayesme.formula.parsing import Formula, columns_in
from bayesme.joint.expressions import LogLikelihood, MeanOutcome, MeanOutcomeAtTruth, TrueValueDraw
from bayesme.workflow.report.methods_text import MethodsText
from bayesme.workflow.statistics import PredictiveChecks


class ErrorRegression(Model):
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
        For each error-prone covariate, a `Classical`, `Undercount`, `Overcount`, `Detection` or `Berkson`.
    family : str
        "gaussian", "bernoulli", "binomial", "poisson", "negative_binomial" or "multinomial".
    latent : dict, optional
        For an error-prone covariate, the distribution of its true values given the other covariates: "normal",
        "lognormal", "poisson", "negative_binomial" or "mixture". Print the model to see the default.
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
        latent: Mapping[str, str] | None = None,
        priors: Mapping[str, Prior | float] | None = None,
        missing: str = "raise",
    ) -> None:
        choose("family", family, FAMILIES)
        errors, parsed = check_errors(errors), Formula.parse(formula)
        frame = as_frame(data, categories=[*parsed.declared])
        if not isinstance(latent, Mapping | None):
            raise ModelError(f"latent must be a dict such as {{{next(iter(errors))!r}: 'lognormal'}}, not {latent!r}.")
        latent = dict(latent or {})
        for name in latent:
            choose("error-prone covariate in latent=:", name, errors)
        self._parts = parts = Assembly(parsed, frame, errors, family, latent, missing)
        self._space = apply_priors(parts.parameters(), priors)
        self._finest_level = parts.rows.finest_level(LogLikelihood)
        self._coarsest_level = parts.rows.coarsest_level
        self._arguments = {
            "formula": formula,
            "data": frame,
            "errors": errors,
            "family": family,
            "latent": latent,
            "priors": dict(priors or {}),
            "missing": missing,
        }
        given = tuple(name for name, error in errors.items() if isinstance(error, Berkson))
        self._observations = Observations(
            "row", parts.frame.index, generate.observed(parts), given, family == "gaussian"
        )
        self._ratio = (
            "geometric-mean ratio" if family == "gaussian" and parts.outcome.is_log else FAMILIES[family].ratio
        )
        self._cautions = parts.cautions
        warn(*self._cautions)

    def _blocks(self, level: int) -> Sequence[Block]:
        return self._parts.rows.blocks(LogLikelihood, level)

    def _latent(self, draws: Array, level: int, seed: int) -> tuple[dict[str, Array], pd.Index]:
        sampler = PerUnit(self._space.names, self._parts.rows.blocks(TrueValueDraw, level))
        with stage("Drawing the true values", len(draws)) as progress:
            true = sampler(draws, seed=seed, progress=progress)
        return {name: true[:, j] for j, name in enumerate(self._parts.errors)}, self._parts.frame.index

    def _simulate(self, draws: Array, rng: np.random.Generator) -> dict[str, Array]:
        return generate.generate(self._parts, self._space, draws, rng)

    def _prediction(self, data: Any, method: str, level: int, *, true: bool = False) -> Prediction:
        parts = self._parts
        frame = parts.frame if data is None else as_frame(data, categories=[*parts.design.formula.declared])
        inputs = parts.design.inputs_for(frame)
        if true or method == "naive":
            values = [self._as_true(name, frame, prefer_name=true) for name in parts.errors]
            naive.design_at(parts.design, inputs, values, frame, "Predict for other values.")
            given = {**inputs, "true": np.column_stack(values)}
            blocks = [
                Block(
                    MeanOutcomeAtTruth(parts.structure, ()),
                    np.arange(len(frame)),
                    given,
                    {"mix": parts.design.mix},
                )
            ]
        else:
            readings = [Readings.read(name, error, frame) for name, error in parts.errors.items()]
            table.complete(frame, {name: frame[name].isna() for name in self._observations.given}, None)
            blocks = parts.rows_for(frame, readings, inputs).blocks(MeanOutcome, min(level, self._finest_level) + 1)
        return Prediction(blocks, frame.index, parts.structure.family.mean_range, parts.outcome.categories)

    def _as_true(self, name: str, frame: pd.DataFrame, *, prefer_name: bool) -> Array:
        """The column of this name, or the mean of its replicates."""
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

    def _variables(self) -> dict[str, pd.Series]:
        parts, formula = self._parts, self._parts.design.formula
        read = [column for name, error in parts.errors.items() for column in columns_used(name, error, parts.frame)]
        exact = [name for name in formula.covariates if name not in parts.errors]
        return {name: parts.frame[name] for name in [*columns_in(formula.outcomes), *read, *exact]}

    def _portrait(self) -> PredictiveChecks:
        return portrait(self._parts, self._arguments["family"])

    def _account(self) -> MethodsText:
        return account(self)

    def _describe(self) -> list[tuple[str, list[str]]]:
        parts = self._parts
        outcome = [f"{self._arguments['family']}, {parts.structure.family.link} link", parts.outcome.remark]
        return [
            ("Outcome", [f"{parts.outcome.name}: {'; '.join(filter(None, outcome))}"]),
            ("Measurement", [readings.describe() for readings in parts.readings]),
            ("True values", parts.describe_true_values(self._arguments["latent"])),
        ]

    def _estimators(self) -> dict[str, Estimator]:
        own = {"naive": naive.fit_naive, "calibration": calibration.fit_calibration, "simex": simex.fit_simex}
        return {**super()._estimators(), **own}

    def _objection(self, method: str) -> str | None:
        fixed = [p.name for p in self._space.parameters if p.prior is None and p.role in ("coefficient", "outcome")]
        if fixed and method not in ("bayes", "mle"):
            return f"it is an ordinary regression, and cannot hold {fixed[0]!r} fixed. Use an offset, or free it"
        return (simex.objection(self._parts) if method == "simex" else None) or super()._objection(method)

    def _cautions_for(self, method: str) -> list[BayesmeWarning]:
        relevant = [caution for caution in self._cautions if method != "naive" or isinstance(caution, DataWarning)]
        parts = self._parts
        for variable in parts.structure.variables if method not in ("naive", "simex") else ():
            relevant += checks.skewed(parts.moments[variable.index], variable, parts.structure.family)
        return [*relevant, *naive.separation(parts, method)]

    @cached_property
    def _first_stage(self) -> calibration.FirstStage:
        return calibration.first_stage(self._parts, self._space)

    def _unestimated(self, method: str) -> tuple[Array, int]:
        if method in ("calibration", "simex"):
            return self._first_stage.values, self._first_stage.level
        return super()._unestimated(method)
