"""Regression for individuals, from assays of their pooled specimens."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesme.api.fit import Prediction
from bayesme.api.model import Estimator, Model, Observations
from bayesme.base.arguments import choose
from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, ModelError, listing, warn
from bayesme.base.graphs.blocks import Block
from bayesme.base.linear import check_rank
from bayesme.base.parameters.priors import Prior, apply_priors
from bayesme.components.error_models import Classical
from bayesme.components.measurement.assays import summarise_assays
from bayesme.data.frames import as_frame
from bayesme.designs.pooled import defaults
from bayesme.designs.pooled.estimators import mcem, mcmle, naive
from bayesme.designs.pooled.families import FAMILIES, Family, LogNormal
from bayesme.designs.pooled.methods_text import account
from bayesme.designs.pooled.moments import estimate_moments
from bayesme.designs.pooled.pools import read_pools
from bayesme.designs.pooled.predictive import portrait
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.formula.parsing import Formula
from bayesme.joint.pools import members
from bayesme.joint.pools.likelihood import PersonMean
from bayesme.joint.pools.planning import FINEST_LEVEL, group_pools
from bayesme.workflow.report.methods_text import MethodsText
from bayesme.workflow.statistics import PredictiveChecks


def _family(name: str, link: str | None) -> Family:
    choose("family", name, FAMILIES)
    link = FAMILIES[name].links[0] if link is None else link
    choose(f"link for the {name} family:", link, FAMILIES[name].links)
    return FAMILIES[name](link)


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


class PooledRegression(Model):
    """A regression for each person's biomarker, which was assayed only in pools.

    Parameters
    ----------
    formula : str
        Such as ``"pcb ~ age + sex"``. The outcome is the column of the pools' readings.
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
    error : Classical, optional
        Additive assay error. Its SD is a number, a column or a `Prior`; left out, it is learned from replicates.
    processing_error : bool
        Add a normal error that a pool's replicates share, and that pools of one do not have.
    limit : float or str, optional
        A detection limit, or its column. A reading at or below it is left-censored there.
    priors : dict, optional
        A `Prior`, or a number that fixes it, for any parameter in `priors`.
    missing : str
        Whether to "raise" on a pool with no reading or with an incomplete member, or to "drop" that whole pool.

    Notes
    -----
    Beside "bayes" and "mle", `fit` takes "naive", "mcmle" (options ``draws`` and ``mc_se``) and "mcem" (``draws``).

    Examples
    --------
    >>> people = bm.datasets.load("lead_pools")
    >>> pooled = bm.PooledRegression("lead ~ age + sex", people, pool="pool")
    >>> pooled.fit("mle").ratios(per={"age": 10})["estimate"].round(1).tolist()
    [1.2, 1.4]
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
        error: Classical | None = None,
        processing_error: bool = False,
        limit: float | str | None = None,
        priors: Mapping[str, Prior | float] | None = None,
        missing: str = "raise",
    ) -> None:
        if not isinstance(processing_error, bool | np.bool_):
            raise ModelError("processing_error is True or False. Fix its SD with priors={'processing_sd': ...}.")
        parsed, self._family = Formula.parse(formula), _family(family, link)
        frame = as_frame(data, categories=[*parsed.declared])
        assays = None if assays is None else as_frame(assays)
        self._outcome = _outcome(parsed)
        options: dict[str, Any] = {"pool": pool, "volume": volume, "error": error, "limit": limit, "missing": missing}
        self._pools = pools = read_pools(frame, assays, self._outcome, parsed.covariates, **options)
        self._assays = summarise_assays(pools)
        self._design = design = DesignMatrix(parsed, pools.people)
        self._columns = columns = design.matrix(design.inputs).T
        check_rank(design.names, columns[:, :-1])
        if len(pools.labels) <= len(design.names):
            raise DataError(
                f"There are {len(pools.labels)} pools for {len(design.names)} coefficients. Use fewer terms."
            )
        assay_sd = np.where(self._assays["observed"] > 0, self._assays["sd"], self._assays["limit_sd"])
        mixed = (pools.size > 1) & processing_error
        defaults.check_readings(self._family, pools, self._assays, (assay_sd > 0) | mixed, self._outcome)

        moments = estimate_moments(self._family, pools, columns, self._assays)
        given = priors if isinstance(priors, Mapping) else {}
        parameters = defaults.outcome_parameters(self._family, pools, design, columns, moments, given)
        parameters += defaults.error_parameter(error, self._assays, moments)
        parameters += [defaults.processing_parameter(pools, moments, given)] if processing_error else []
        self._space = apply_priors(parameters, priors)
        typical = {parameter.name: parameter.start for parameter in self._space.parameters}
        assay_sd = assay_sd * typical.get("error_sd", 1)
        noise = np.hypot(assay_sd, mixed * typical.get("processing_sd", 0))
        self._groups = group_pools(self._family, design.names, pools, columns, self._assays, moments, noise)
        self._finest_level = FINEST_LEVEL

        self._arguments = {"formula": formula, "data": frame, "family": family, "link": link, "assays": assays}
        self._arguments |= {"processing_error": processing_error, "priors": dict(given), **options}
        readings = np.fmax(pools.assays["reading"], pools.assays["limit"]).to_numpy()
        censored = int(pools.censored.sum())
        bounds = (f"a limit for {censored:,} readings",) * bool(censored)
        self._observations = Observations(
            "pool", pools.labels, {self._outcome: pools.by_replicate(readings)}, bounds, True
        )
        self._ratio = (
            "geometric-mean ratio" if family == "lognormal" else "mean ratio" if self._family.link == "log" else None
        )
        self._cautions = [
            *pools.cautions,
            *defaults.weak_covariates(pools, design, columns),
            *defaults.too_noisy(assay_sd, moments),
            *defaults.piled_up(pools, self._outcome),
        ]
        warn(*self._cautions)

    def _blocks(self, level: int) -> Sequence[Block]:
        return [group.block(level) for group in self._groups]

    def _latent(self, draws: Array, level: int, seed: int) -> tuple[dict[str, Array], pd.Index]:
        return {
            self._outcome: members.draw_people(self._groups, self._space.names, draws, seed)
        }, self._pools.people.index

    def _unpack(self, draws: Array, columns: Array) -> tuple[Array, dict[str, Array]]:
        """The linear predictor, as (draws, people), and each parameter as a column."""
        coefficients = draws[:, self._space.positions(self._design.names)]
        return coefficients @ columns[:, :-1].T + columns[:, -1], dict(
            zip(self._space.names, draws.T[:, :, None], strict=True)
        )

    def _simulate(self, draws: Array, rng: np.random.Generator) -> dict[str, Array]:
        predictor, values = self._unpack(draws, self._columns)
        pools, assays = self._pools, self._pools.assays
        true = pools.mean(self._family.draw(predictor, values, rng).T).T
        true += values.get("processing_sd", 0) * (pools.size > 1) * rng.standard_normal(true.shape)
        sd = values.get("error_sd", 1) * assays["sd"].to_numpy()
        readings = rng.normal(true[:, assays["pool"].to_numpy()] + assays["shift"].to_numpy(), sd)
        return {self._outcome: pools.by_replicate(np.maximum(readings, assays["limit"].fillna(-np.inf).to_numpy()))}

    def _prediction(self, data: Any, method: str, level: int) -> Prediction:
        frame = self._pools.people if data is None else as_frame(data, categories=[*self._design.formula.declared])
        columns = self._design.matrix(self._design.inputs_for(frame)).T

        def quantile(draws: Array, chances: Array, rows: slice) -> Array:
            return self._family.quantile(chances[:, None], *self._unpack(draws, columns[rows]))

        block = Block(PersonMean(self._family, tuple(self._design.names)), np.arange(len(frame)), {"design": columns})
        bounds = (0.0 if self._family.positive else -np.inf, np.inf)
        undefined = "the inverse link may give a negative mean there. Stay nearer the data, or use the log link"
        undefined *= self._family.link == "inverse"
        return Prediction([block], frame.index, bounds, quantile=quantile, undefined=undefined)

    def _variables(self) -> dict[str, pd.Series]:
        arguments, people = self._arguments, self._pools.people
        error, assays = arguments["error"], arguments["assays"]
        settings = [getattr(error, "sd", None), getattr(error, "mean", None), arguments["limit"]]
        found = {}
        for name in [*(getattr(error, "replicates", None) or [self._outcome]), *settings]:
            if isinstance(name, str) and assays is not None and name in assays:
                found[name] = assays[name]
            elif isinstance(name, str):
                known = people[name].notna().to_numpy()
                found[name] = people[name][known][~pd.Index(self._pools.pool[known]).duplicated()]
        own = [*self._design.formula.covariates, *filter(None, [arguments["volume"]])]
        return found | {name: people[name] for name in own}

    def _portrait(self) -> PredictiveChecks:
        return portrait(self)

    def _account(self) -> MethodsText:
        return account(self)

    def _describe(self) -> list[tuple[str, list[str]]]:
        arguments, pools = self._arguments, self._pools
        sizes = "-".join(map(str, dict.fromkeys([pools.size.min(), pools.size.max()])))
        volumes = "in equal volumes" if arguments["volume"] is None else f"in the volumes of {arguments['volume']}"
        lines = [f"{len(pools.pool):,} people in pools of {sizes}, {volumes}; {len(pools.assays):,} assays"]
        lines.append("no assay error" if arguments["error"] is None else f"assay error: {arguments['error']!r}")
        lines += ["processing error, in pools of two or more"] * bool(arguments["processing_error"])
        if (limits := pools.assays["limit"].dropna().unique()).size:
            censored = pools.censored.sum()
            lines.append(
                f"{censored:,} readings are censored, at or below a limit of {listing(sorted(limits.tolist()), 3)}"
            )
        outcome = f"{self._outcome}, in each person: {self._family.name}, {self._family.link} link"
        return [("Outcome", [outcome]), ("Measurement", lines)]

    def _estimators(self) -> dict[str, Estimator]:
        return {**super()._estimators(), "naive": naive.fit_naive, "mcmle": mcmle.fit_mcmle, "mcem": mcem.fit_mcem}

    def _objection(self, method: str) -> str | None:
        if method in ("mcmle", "mcem"):
            if self._arguments["processing_error"] or self._assays["censored"].any():
                return "it allows for neither processing error nor readings below a limit"
            if any(parameter.name == "error_sd" for parameter in self._space.free):
                return "it takes the SD of the assay error as known. Give it as a number"
            if self._assays["freedom"].any():
                return "it takes one reading for each pool. Give the replicates' mean, with its SD in a column"
        if method == "mcem" and (not isinstance(self._family, LogNormal) or self._assays["sd"].any()):
            return "it is for the lognormal family with no assay error"
        return super()._objection(method)
