"""From the animals and the terms to the joint model and its parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayesme.base.arrays import Array
from bayesme.base.choices import recorded
from bayesme.base.parameters.space import Parameter
from bayesme.build.rough.true_values import rough_picture
from bayesme.designs.capture import defaults, heterogeneity
from bayesme.designs.capture.animals import Animals, Replicates
from bayesme.designs.capture.terms import CaptureTerms, Population, population_columns
from bayesme.engine.model import JointModel
from bayesme.engine.rows import Rows
from bayesme.engine.structure import Outcome, Structure, Variable, regression_names, regressor_names
from bayesme.formula.covariates import Covariates
from bayesme.formula.domain import Domain
from bayesme.formula.parsing import Formula
from bayesme.integration.nodes import Dependence
from bayesme.integration.schedules import Fibonacci
from bayesme.model.families.catalogue import FAMILIES
from bayesme.model.families.family import Family
from bayesme.model.families.history import CaptureHistory
from bayesme.model.families.normal import LogNormal
from bayesme.model.structure.selection import CaughtOnce
from bayesme.model.structure.terms import Terms
from bayesme.model.true_value import Request
from bayesme.resolve.choosing.distributions import Open, Settled, settle


def _family(own: Replicates, request: Request, mean: Population) -> Family:
    if own.general is None:
        return LogNormal(0.0) if request.dist == "lognormal" else FAMILIES[request.dist or "normal"]()
    rough = rough_picture(own.general[1], Domain(), mean.columns, None)
    return rough.family(request.dist or recorded(f"law of {own.name}", rough.default_family))


def _describe(
    animals: Animals,
    terms: CaptureTerms,
    requests: Mapping[str, Request],
    usual: Population,
    means: Mapping[str, Population],
) -> JointModel:
    """Describe the model. Each true covariate regresses on its own `means`, which by default are the `usual` ones."""
    variables: list[Variable] = []
    # The categories go first, so that the numbers can stay normal given them.
    for j, own in sorted(enumerate(animals.readings), key=lambda pair: pair[1].levels is None):
        family = _family(own, requests[own.name], means[own.name])
        names = regression_names(own.name, [*means[own.name].names[1:], *regressor_names(variables)], family.suffixes())
        variables.append(Variable(own.name, family, own.measurement, j, names, Dependence(terms.linear)))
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
        if name not in terms.levels
    }
    return settle(joint, parameters, priors, opens)
