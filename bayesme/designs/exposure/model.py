"""Logistic regression for individuals, on an exposure that was assayed only in pools."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.special import logit

from bayesme.api.model import Model, specification_of
from bayesme.base.arrays import Array, Tensor
from bayesme.base.exceptions import BayesmeWarning, ModelError, in_words, notices, warn
from bayesme.base.graphs.blocks import Block, Values
from bayesme.base.graphs.tensors import linear_predictor
from bayesme.base.linear import check_rank
from bayesme.base.numerical import explained
from bayesme.base.parameters.defaults import LOGIT_WIDTH, coefficient_parameters
from bayesme.base.parameters.priors import Prior, apply_priors
from bayesme.data import screening, table
from bayesme.data.frames import as_frame
from bayesme.designs.exposure import checks
from bayesme.designs.exposure.marker import MARKERS, describe_marker
from bayesme.designs.exposure.methods_text import methods_text
from bayesme.designs.exposure.sets import (
    parallel_pools,
    pool_outcomes,
    pooling_strata,
    size_offsets,
    sorted_pools,
    summed_terms,
)
from bayesme.engine.pools.case_control import CaseControl
from bayesme.estimators.estimator import Estimator
from bayesme.estimators.exposure import fit_calibration, fit_naive
from bayesme.formula.binary import binary_outcome, separation_warning
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.formula.parsing import Formula
from bayesme.model.error_models import Additive, Classical
from bayesme.model.true_value import Latent, as_given, categories_requested, columns_requested, read_latent
from bayesme.resolve.reading.assays import assay_columns, assay_lines, describe_assays, pool_columns
from bayesme.resolve.reading.pools import read_pools
from bayesme.workflow.fits.fitting import quiet_fit
from bayesme.workflow.fits.observations import Observations
from bayesme.workflow.fits.prediction import Prediction
from bayesme.workflow.fits.remarks import scale_remarks
from bayesme.workflow.fits.specification import Specification
from bayesme.workflow.statistics import PredictiveChecks


@dataclass(frozen=True)
class _Risk:
    coefficients: tuple[str, ...]
    as_odds: bool

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        log_odds = linear_predictor(values.vector(self.coefficients), inputs["design"])
        return pt.exp(log_odds) if self.as_odds else pt.sigmoid(log_odds)


def _parse(formula: str, exposure: Any, matched_set: Any) -> Formula:
    parsed = Formula.parse(formula)
    if not isinstance(exposure, str) or not isinstance(matched_set, str | None):
        raise ModelError("exposure and matched_set must each be the name of a column.")
    if parsed.is_survival or len(parsed.outcomes) > 1:
        raise ModelError(f"The outcome of {formula!r} must be one column, of cases and controls.")
    if exposure not in parsed.covariates:
        raise ModelError(f"The exposure {exposure!r} is not on the right of {formula!r}. Add it there.")
    return parsed


class PooledExposure(Model):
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
    limit : float or str, optional
        A detection limit, or its column. A reading at or below it is left-censored there.
    latent : dict, str or TrueValue, optional
        For the exposure, a `TrueValue`, or just the name of its distribution: "normal", "lognormal" or "gamma".
        Print the model to see which was chosen for you.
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

    _ratio = "odds ratio"
    _strata: Sequence[str] = ()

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
        latent: Latent = None,
        priors: Mapping[str, Prior | float] | None = None,
        missing: str = "raise",
    ) -> None:
        parsed, given = _parse(formula, exposure, matched_set), dict(priors) if isinstance(priors, Mapping) else {}
        code, requests = parsed.outcomes[0], read_latent(latent, [exposure], MARKERS, parsed.outcomes[0].columns())
        self._categories = [*parsed.declared, *categories_requested(requests)]
        used = dict.fromkeys([*code.columns(), *parsed.covariates, *columns_requested(requests)])
        self._columns = [name for name in used if name != exposure]
        frame, assays = as_frame(data, categories=self._categories), None if assays is None else as_frame(assays)
        table.require(frame, filter(None, [matched_set]), "matched_set=")
        options: dict[str, Any] = {"pool": pool, "volume": volume, "error": error, "limit": limit, "missing": missing}
        pools = read_pools(frame, assays, exposure, [*self._columns, *filter(None, [matched_set])], **options)
        self._arguments = {"formula": formula, "data": frame, "exposure": exposure, "matched_set": matched_set}
        self._arguments |= {"assays": assays, "processing_error": processing_error, **options}
        self._arguments |= {"latent": as_given(latent), "priors": given}
        self._bayesme_columns = {*used, *filter(None, [matched_set]), *pool_columns(exposure, self._arguments)}

        outcome, self._event = binary_outcome(code, pools.people)
        case, assay = (
            pool_outcomes(pools, outcome, code.label),
            describe_assays(exposure, pools, error, processing=processing_error),
        )
        members, self._marker, self._mean = describe_marker(requests[exposure], parsed, pools, *assay, given)
        nuisance, as_read = members.parameters(given), members.as_read
        self._members, self._asked = members, requests[exposure].dist is not None
        self._design = DesignMatrix(parsed, pools.people, {exposure: as_read[pools.pool]})
        self._kept = [j for j, name in enumerate(self._design.names) if matched_set is None or name != "Intercept"]
        names, sums = [self._design.names[j] for j in self._kept], summed_terms(self._design, pools, exposure)
        sums, self._centre = sums[..., [*self._kept, -1]], np.zeros(len(names) + 1)
        if matched_set is None:
            self._strata, stratum = pooling_strata(pools, parsed.without([exposure]).covariates)
            sets, (offsets, compared, cautions) = None, size_offsets(pools, case, stratum)
            cautions += sorted_pools(pools, 2 * stratum + case, self._design.exact_covariates(self._design.inputs))
            sums[:, 0, -1] += offsets
        else:
            sets, compared, cautions = parallel_pools(pools, case, matched_set)
            cautions += screening.check_ids(pools.people, matched_set)
            self._centre = (sums[:, 0] + as_read[:, None] * sums[:, 1]).sum(axis=0) / len(outcome)
            sums[:, 0] -= pools.size[:, None] * self._centre

        # Pools vary less than people, and the priors are for one SD between people.
        spread_out = as_read.mean() + (as_read - as_read.mean()) * np.sqrt(pools.size)
        columns = self._design.matrix(self._design.inputs, [spread_out[pools.pool]]).T[:, self._kept]
        check_rank(names, columns)
        intercept, centre = names.index("Intercept") if "Intercept" in names else None, float(logit(outcome.mean()))
        starts = centre * (np.array(names) == "Intercept")
        coefficients = coefficient_parameters(
            names,
            columns - self._centre[:-1],
            starts,
            intercept=intercept,
            centre=starts.sum(),
            spread=1.0,
            slope_width=LOGIT_WIDTH,
        )
        self._space = apply_priors([*coefficients, *nuisance], priors)
        joint = members.joint(self._space, alike=sets is not None)
        self._study = CaseControl(joint, code.label, tuple(names), sums, case, compared, as_read, sets)
        self._separated = checks.separated_terms(self._study)
        self._finest_level = self._study.members.plan.finest_level
        unit, labels = ("pool", pools.labels) if sets is None else ("matched pool set", sets.labels)
        censored = (f"a limit for {pools.censored.sum():,} readings",) * bool(pools.censored.any())
        observed = self._lay_out(case, members.readings.raw)
        self._observations = Observations(unit, labels, observed, censored, has_members=sets is not None)
        self._warnings = [*pools.warnings, *cautions, *members.warnings(self._space)]
        warn(*self._warnings)

    def _lay_out(self, case: Array, raw: Array) -> dict[str, Array]:
        """Matched pools stand side by side, each with its mean reading."""
        sets, names = self._study.sets, (self._study.outcome, self._arguments["exposure"])
        readings = raw if sets is None and raw.shape[-1] > 1 else np.nanmean(raw, axis=-1)
        return {
            name: own if sets is None else sets.side_by_side(own)
            for name, own in zip(names, (case, readings), strict=True)
        }

    def _blocks(self, level: int) -> Sequence[Block]:
        return self._study.blocks("joint", level)

    def _latent(self, draws: Array, level: int, seed: int) -> tuple[dict[str, Array], pd.Index]:
        true = self._study.draw(self._space.names, draws, level, seed)
        return {self._arguments["exposure"]: true}, self._members.pools.people.index

    def _simulate(self, draws: Array, rng: np.random.Generator) -> dict[str, Array]:
        return self._lay_out(*self._study.simulate(self._space.names, draws, rng))

    def _bayesme_generative(self) -> pm.Model:
        with explained("exported"):
            return self._study.to_pymc(self._space)

    def _bayesme_specify(self) -> Specification:
        model, study, members = super()._bayesme_specify(), self._study, self._members
        name, pools = self._arguments["exposure"], members.pools
        unsuitable = None if members.assay.normal else "it needs normal assay error, bm.Classical"
        references = {
            "naive": Estimator(partial(fit_naive, study, model.space), None, needs_identified_error=False),
            "calibration": Estimator(partial(fit_calibration, study, model.space), None, lambda: unsuitable),
        }
        return replace(
            model,
            variables=assay_columns(name, pools, self._arguments) | {own: pools.people[own] for own in self._columns},
            estimators={**model.estimators, **references},
            prediction=self._prediction,
            warnings=self._warnings,
            warnings_before=self._warnings_before,
            check_fit=partial(checks.check_fit, study, members, model.space.names, self._calibrated),
            outcome_blocks=partial(study.blocks, "outcome"),
            true_value_models={name: (members.family, frozenset([*members.names, *members.spread_names]))},
            remarks=lambda method: scale_remarks(members.readings.name, members.family) * (method in ("bayes", "mle")),
            description=self._description,
            predictive_checks=self._predictive_checks,
            methods_text=partial(methods_text, study, pools, self._marker, self._arguments),
        )

    def _calibrated(self) -> dict[str, tuple[float, float]]:
        if (fit := quiet_fit(specification_of(self), "calibration")) is None:
            return {}
        names = np.array(self._study.coefficients)[self._study.sums[:, 1, :-1].any(axis=0)].tolist()
        return {name: (row["estimate"], row["sd"]) for name, row in fit.summary().iterrows() if name in names}

    def _warnings_before(self, method: str) -> list[BayesmeWarning]:
        own = notices(self._warnings) if method == "naive" else self._warnings
        return [*own, *([separation_warning(self._separated, method)] if self._separated else [])]

    def _people(self) -> pd.DataFrame:
        pools = self._members.pools
        return pools.people.assign(**{self._arguments["exposure"]: self._study.as_read[pools.pool]})

    def _prediction(self, data: Any, method: str, level: int, *, true: bool = True) -> Prediction:
        if not true:
            raise ModelError("A person has no reading of their own, so the exposure is taken as true. Leave out true=.")
        frame, name = (
            self._people() if data is None else as_frame(data, categories=self._categories),
            self._arguments["exposure"],
        )
        table.require(frame, [name], "The formula")
        table.complete(frame, {name: frame[name].isna()}, None)
        columns = self._design.matrix(self._design.inputs_for(frame), [table.numbers(frame, name)]).T
        risk, design = _Risk(self._study.coefficients, self._study.sets is not None), columns[:, [*self._kept, -1]]
        block = Block(risk, np.arange(len(frame)), {"design": design - self._centre})
        return Prediction([block], frame.index, (0.0, np.inf if risk.as_odds else 1.0))

    def _predictive_checks(self) -> PredictiveChecks:
        study, name, formula, people = self._study, self._arguments["exposure"], self._design.formula, self._people()
        return PredictiveChecks(
            partial(checks.statistics, study, self._members),
            "Try another distribution in latent=, or allow for assay or processing error.",
            people,
            sorted(formula.covariates, key=lambda own: own != name),
            f"Probability of {study.outcome}"
            if study.sets is None
            else f"Odds of {study.outcome}, against the average person's",
            readings={name: people[name].to_numpy()},
            categories=formula.declared,
            unit_outcome=partial(checks.unit_outcome, study.outcome, name),
        )

    def _description(self) -> list[tuple[str, list[str]]]:
        study, pools, spread = self._study, self._members.pools, self._members.spread
        kind = "set-based logistic" if study.sets is None else "conditional logistic"
        outcome = f"{study.outcome}: {kind}; {study.case @ pools.size:,.0f} cases in {study.case.sum():,.0f} pools"
        outcome += f", formed within {in_words(self._strata)}" if self._strata else ""
        true = f"{self._arguments['exposure']}: {self._marker}{'' if self._asked else ' (chosen from the readings)'}"
        true += f", given {in_words(self._mean.names)}" if self._mean.names else ""
        true += "" if spread is None else f"; its SD differs by {in_words(spread.names)}"
        lines = assay_lines(pools, self._arguments)
        return [("Outcome", [outcome, *filter(None, [self._event])]), ("Measurement", lines), ("True values", [true])]
