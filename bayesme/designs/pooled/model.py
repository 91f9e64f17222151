"""Regression for individuals, from assays of their pooled specimens."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesme.api.joint_design import JointDesign
from bayesme.base.arguments import choose
from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, DataError, ModelError, in_words, warn
from bayesme.base.linear import check_rank
from bayesme.base.parameters.priors import Prior, apply_priors
from bayesme.build.members import Members
from bayesme.data import table
from bayesme.data.frames import as_frame
from bayesme.designs.pooled.groups import read_groups, read_sampling
from bayesme.designs.pooled.methods_text import methods_text
from bayesme.designs.pooled.misfits import check_fit
from bayesme.designs.pooled.predictive import predictive_checks
from bayesme.designs.pooled.study import Study, spread_names
from bayesme.engine.groups.planning import GroupPlan
from bayesme.engine.groups.prediction import GroupPrediction
from bayesme.engine.rows import Sample
from bayesme.estimators.pooled.catalogue import reference_estimators
from bayesme.estimators.pooled.naive import naive_model
from bayesme.formula.covariates import Covariates
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.formula.parsing import Formula
from bayesme.model.error_models import Additive, Classical
from bayesme.model.families.catalogue import FAMILIES
from bayesme.model.families.family import Continuous, Family
from bayesme.model.families.gamma import GammaInverseLink
from bayesme.model.true_value import parse_exact
from bayesme.model.weighting.survey import Survey, describe_weights, refuse_groups, survey_columns
from bayesme.resolve.priors.pools import weak_covariates
from bayesme.resolve.reading.assays import assay_columns, assay_lines, describe_assays, pool_columns
from bayesme.resolve.reading.pools import read_pools
from bayesme.workflow.fits.prediction import Prediction
from bayesme.workflow.fits.specification import Specification

_FAMILIES = ("gaussian", "lognormal", "student_t", "gamma")


def pool_family(name: str, link: str | None) -> Continuous:
    choose("family", name, _FAMILIES)
    kinds: dict[str, type[Family]] = {FAMILIES[name].link: FAMILIES[name]}
    if name == "gamma":
        kinds["inverse"] = GammaInverseLink
    link = FAMILIES[name].link if link is None else link
    choose(f"link for the {name} family:", link, kinds)
    family = kinds[link]()
    assert isinstance(family, Continuous)
    return family


def _outcome(formula: Formula) -> str:
    code, *others = formula.outcomes
    if others or (name := code.column(code.tree)) is None:
        raise ModelError(
            f"In {formula.text!r} the outcome must be the plain column of readings, since a pool averages the values "
            "themselves and not their logs. For a regression on the log scale, use family='lognormal'."
        )
    if name in formula.covariates:
        raise ModelError(f"In {formula.text!r}, the outcome {name!r} is also a covariate. Leave it out on the right.")
    return name


class PooledRegression(JointDesign):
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
        The distribution of a person's biomarker: "lognormal", "gamma", "gaussian" or "student_t".
    link : str, optional
        For the gamma, "log" (the default) or "inverse".
    assays : DataFrame or path, optional
        One row for each assay, with the pool's id and the reading. Several rows for a pool are replicates.
    volume : str, optional
        The column of the volume that each person put in, in any unit. By default they are equal.
    sigma : str, optional
        A formula for the log of `sigma`, such as ``"~ race"``, where people's spread differs by group. `sigma` is
        then that at the covariates' means, and each column has a ``log_sigma_ratio``.
    error : Classical or Additive, optional
        Additive assay error. The SD of `Classical` is a number, a column or a `Prior`; left out, it is learned from
        replicates. `Additive` is for an error that is not normal.
    processing_error : bool
        Add a normal error that a pool's replicates share, and that pools of one do not have.
    limit : float or str, optional
        A detection limit, or its column. A reading at or below it is left-censored there.
    priors : dict, optional
        A `Prior`, or a number that fixes it, for any parameter in `priors`.
    missing : str
        Whether to "raise" on a pool with no reading or with an incomplete member, or to "drop" that whole pool.
    survey : Survey, optional
        The design of the survey from which the people came, in columns of `data`. A pool has its members' mean weight,
        and must lie within one PSU.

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
        error: Classical | Additive | None = None,
        processing_error: bool = False,
        limit: float | str | None = None,
        priors: Mapping[str, Prior | float] | None = None,
        missing: str = "raise",
        survey: Survey | None = None,
    ) -> None:
        parsed, distribution = Formula.parse(formula, groups=True), pool_family(family, link)
        name = _outcome(parsed)
        formulas = [parsed] if sigma is None else [parsed, parse_exact("sigma", sigma, [name])]
        self._declared = [column for own in formulas for column in own.declared]
        self._covariates = list(dict.fromkeys(column for own in formulas for column in own.covariates))
        refuse_groups(survey, parsed.ids)
        self._ids, sampled = [name for name in parsed.ids if name not in self._covariates], survey_columns(survey)
        frame, assays = (
            as_frame(data, categories=self._declared, ids=self._ids),
            None if assays is None else as_frame(assays),
        )
        options: dict[str, Any] = {"pool": pool, "volume": volume, "error": error, "limit": limit, "missing": missing}
        table.require(frame, sampled.values(), "survey=")
        pools = read_pools(frame, assays, name, [*self._covariates, *self._ids, *sampled.values()], **options)
        self._sampling, unweighted = (None, []) if survey is None else read_sampling(survey, frame, pool, pools)
        assay, readings = describe_assays(name, pools, error, processing=processing_error)
        design = DesignMatrix(parsed, pools.people)
        columns = design.matrix(design.inputs).T
        check_rank(design.names, columns[:, :-1])
        if len(pools.labels) <= len(design.names):
            raise DataError(
                f"There are {len(pools.labels)} pools for {len(design.names)} coefficients. Use fewer terms."
            )
        given, groups = priors if isinstance(priors, Mapping) else {}, read_groups(design, pools)
        spread = Covariates.of(formulas[1], pools.people) if formulas[1:] and formulas[1].covariates else None
        intercept = design.names.index("Intercept") if design.has_intercept else None
        regression = (tuple(design.names), columns, intercept, spread, spread_names(spread))
        members = Members(distribution, pools, assay, readings, *regression, groups=groups)
        space = apply_priors(members.parameters(given), priors)
        joint = members.joint(space, None if self._sampling is None else self._sampling.weights)
        self._study = Study(
            name,
            family,
            distribution,
            pools,
            assay,
            members.summary,
            design,
            columns,
            joint,
            space,
            spread,
            groups,
            self._sampling,
        )
        censored = int(pools.censored.sum())
        self._describe(joint, space, "pool", given=(f"a limit for {censored:,} readings",) if censored else ())
        self._arguments = {"formula": formula, "data": frame, "family": family, "link": link, "assays": assays}
        self._arguments |= {"processing_error": processing_error, "sigma": sigma, "priors": dict(given), **options}
        self._arguments["survey"] = survey
        self._bayesme_columns = {*self._covariates, *self._ids, *sampled.values(), *pool_columns(name, self._arguments)}
        self._warnings = [
            *pools.warnings,
            *groups.id_warnings(),
            *unweighted,
            *weak_covariates(pools, design, columns),
            *members.warnings(space),
        ]
        warn(*self._warnings)

    def _lay_out(self, sample: Sample) -> dict[str, Array]:
        return {name: raw[..., 0] if raw.shape[-1] == 1 else raw for name, raw in sample.readings.items()}

    def _complete(self, model: Specification) -> Specification:
        study = replace(self._study, space=model.space)
        return replace(
            model,
            variables=self._variables(),
            estimators={**model.estimators, **reference_estimators(study)},
            prediction=self._prediction,
            warnings=self._warnings,
            warnings_before=self._warnings_before,
            check_fit=partial(check_fit, study, self._arguments),
            description=self._description,
            predictive_checks=partial(predictive_checks, study),
            methods_text=partial(methods_text, study, self._arguments),
        )

    def _warnings_before(self, method: str) -> list[BayesmeWarning]:
        return list(self._warnings)

    def _groups_under(self, method: str) -> GroupPlan:
        return naive_model(self._study).by_groups if method == "naive" else super()._groups_under(method)

    def _prediction(self, data: Any, method: str, level: int) -> Prediction:
        design, family, space = self._study.design, self._study.family, self._space
        frame = self._study.pools.people if data is None else as_frame(data, categories=self._declared, ids=self._ids)
        columns, spread = design.matrix(design.inputs_for(frame)).T, self._study.spread
        inputs = {"design": columns[:, None], **({} if spread is None else {"spread": spread.centred(frame)})}
        blocks, grouped, shifts = self._joint.mean_at(inputs), None, dict[int, Any]()
        if self._study.groups.effects:
            found = self._study.groups.find(frame)
            grouped = GroupPrediction(self._groups_under(method), found, level, drawn=method == "bayes")
            blocks = grouped.at_true_values(*blocks)

        def quantile(draws: Array, probabilities: Array, rows: slice) -> Array:
            predictor = draws[:, space.positions(design.names)] @ columns[rows, :-1].T + columns[rows, -1]
            if grouped is not None:
                # The same draws come back for each batch of rows.
                shifts[0] = shifts.get(0) or grouped.shifts(space.names, draws)
                predictor = predictor + shifts[0](rows)
            shape = {key: draws[:, space.positions([key])] for key in family.keys}
            if spread is not None:
                log_ratios = draws[:, space.positions(spread_names(spread))] @ inputs["spread"][rows].T
                shape["sigma"] = shape["sigma"] * np.exp(log_ratios)
            return family.quantile(probabilities[:, None], predictor, shape)

        undefined = ""
        if family.link == "inverse":
            undefined = "the inverse link may give a negative mean there. Stay nearer the data, or use the log link"
        return Prediction(blocks, frame.index, family.mean_range, quantile=quantile, undefined=undefined)

    def _variables(self) -> dict[str, pd.Series]:
        pools, own = self._study.pools, [*self._covariates, *filter(None, [self._arguments["volume"]])]
        return assay_columns(self._study.outcome, pools, self._arguments) | {name: pools.people[name] for name in own}

    def _description(self) -> list[tuple[str, list[str]]]:
        arguments, lines = self._arguments, assay_lines(self._study.pools, self._arguments)
        outcome = f"{self._study.outcome}, in each person: {self._study.family_name}, {self._study.family.link} link"
        spread = [] if self._study.spread is None else [f"sigma differs by {in_words(self._study.spread.names)}"]
        weights = describe_weights(None, arguments["survey"], self._sampling)
        more = [("Groups", self._study.groups.describe()), ("Weights", weights)]
        return [("Outcome", [outcome, *spread]), *(own for own in more if own[1]), ("Measurement", lines)]
