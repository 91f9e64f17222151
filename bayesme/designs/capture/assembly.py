"""From the animals and the terms to the joint model and its parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayesme.base.arrays import Array
from bayesme.base.parameters.space import Parameter
from bayesme.components.families.catalogue import FAMILIES
from bayesme.components.families.history import CaptureHistory
from bayesme.components.families.normal import LogNormal
from bayesme.components.structure.selection import CaughtOnce
from bayesme.components.structure.terms import Terms
from bayesme.components.true_value import Request
from bayesme.designs.capture import defaults, heterogeneity
from bayesme.designs.capture.animals import Animals
from bayesme.designs.capture.terms import CaptureTerms, Population, population_columns
from bayesme.formula.covariates import Covariates
from bayesme.formula.parsing import Formula
from bayesme.integration.nodes import Dependence
from bayesme.integration.schedules import Fibonacci
from bayesme.joint.choosing.defaults import Open, Settled, settle
from bayesme.joint.model import JointModel
from bayesme.joint.rows import Rows
from bayesme.joint.structure import Outcome, Structure, Variable, regression_names


def _describe(
    animals: Animals,
    terms: CaptureTerms,
    requests: Mapping[str, Request],
    usual: Population,
    means: Mapping[str, Population],
) -> JointModel:
    """Describe the model. Each true covariate regresses on its own `means`, which by default are the `usual` ones."""
    variables = [
        Variable(
            own.name,
            LogNormal(0.0)
            if requests[own.name].dist == "lognormal"
            else FAMILIES[requests[own.name].dist or "normal"](),
            own.measurement,
            j,
            regression_names(own.name, [*means[own.name].names[1:], *terms.latent[:j]]),
            Dependence(terms.linear),
        )
        for j, own in enumerate(animals.readings)
    ]
    columns = {f"mean{own.index}": means[own.name].columns for own in variables if means[own.name] is not usual}
    ordered = animals.histories is not None
    history = CaptureHistory(
        occasions=terms.occasions, varying=terms.varying, behaviour=terms.behaviour, ordered=ordered
    )
    predictor = Terms((terms.names,), terms.features, clipped=not terms.linear, occasion_effects=terms.time_names)
    structure = Structure(
        Outcome("captures", history, predictor),
        tuple(variables),
        selection=CaughtOnce(),
        schedule=Fibonacci(line=2, selection=3),
    )
    rows = Rows(
        animals.frame.index,
        terms.inputs(terms.design, terms.embedded) | {"covariates": usual.columns, **columns},
        {"occasions": terms.time.T, "limits": terms.limits},
        {own.name: own.readings for own in animals.readings},
        animals.histories if ordered else animals.counts,
        cell_labels=animals.occasions,
    )
    return JointModel(structure, rows)


def assemble(
    formula: Formula,
    varying: Sequence[str],
    animals: Animals,
    terms: CaptureTerms,
    groups: Mapping[str, Array],
    requests: Mapping[str, Request],
    kind: str | None,
    priors: Any,
) -> tuple[JointModel, list[Parameter], dict[str, Settled]]:
    """`varying` are the covariates of the occasion, and `kind` is that of the heterogeneity."""
    frame, groups = animals.frame, groups if animals.readings else {}
    usual = population_columns(formula.without([*terms.latent, *varying]), frame, groups, "terms of the true values")
    means = {
        name: usual if own.mean is None else population_columns(own.mean, frame, {}, f"terms of the true {name}")
        for name, own in requests.items()
    }
    joint = _describe(animals, terms, requests, usual, means)
    parameters, residuals = defaults.covariate_parameters(joint, animals, terms, means)
    parameters = [*defaults.capture_parameters(terms, animals), *parameters]
    if kind is not None:
        heterogeneity.check_possible(kind, terms, list(priors) if isinstance(priors, Mapping) else [])
        joint, parameters = heterogeneity.with_heterogeneity(joint, parameters, kind)
    opens = {
        name: Open(
            residuals[name],
            means[name].covariates,
            usual.covariates,
            formula.partners(name),
            None if own.sd is None else Covariates.of(own.sd, frame),
            own.dist is None,
        )
        for name, own in requests.items()
    }
    return settle(joint, parameters, priors, opens)
