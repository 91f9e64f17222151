"""The distribution of a true value, in words."""

from bayesme.base.exceptions import in_words
from bayesme.building.model import BuiltModel
from bayesme.model.families.family import Family
from bayesme.model.spec import TrueValueSpec


def sd_differs_by(model: BuiltModel, name: str) -> list[str]:
    spread = model.spread(name)
    return list(spread.covariates.names) if spread.studies is None else ["study", *spread.covariates.names]


def _sd_clauses(model: BuiltModel, name: str) -> list[str]:
    """Return a clause on what a true value's SD differs by, unless it is one SD."""
    true_value = model.spec.true_value(name)
    differs_by = sd_differs_by(model, name)
    if not differs_by:
        return []
    clause = f"an SD that differs by {in_words(differs_by)}"
    if true_value.sd.names and not true_value.sd.is_given:
        clause += " (chosen from the data)"
    if true_value.sd_by_study:
        clause += ", partially pooled"
    return [clause]


def _distribution(model: BuiltModel, true_value: TrueValueSpec, family: Family) -> str:
    if family.classes:
        text = "a category"
    elif true_value.is_family_given:
        text = family.label
    else:
        text = f"{family.label} ({'chosen from the data' if true_value.has_chosen_shape else 'the default'})"
    if model.spec.capture is not None:
        text += " in the whole population"
    elif model.data.sets is not None:
        text += " in controls"
    return f"{text}, by logistic regression" if family.classes else text


def describe_true_value(model: BuiltModel, name: str) -> str:
    """Return the line on one true value in a printed model."""
    variable = model.structure.variable(name)
    if variable.measurement.assigns:
        return f"{name}: needs no model under Berkson error"
    family = variable.family
    facts = [_distribution(model, model.spec.true_value(name), family)]
    if family.whole and family.continuous:
        facts.append("rounded to whole numbers")
    if family.truncated:
        facts.append(f"at least {family.lower:g}")

    mean = model.means[name]
    if model.data.studies is None:
        order = model.spec.conditioning_order
        given = [*mean.names, *order[: order.index(name)]]
    elif model.data.sets is None:
        given = ["study", *mean.covariates.names]
    else:
        given = ["study", "matched set", *mean.covariates.names]
    if given:
        facts.append(f"given {', '.join(given)}")
    if factors := dict.fromkeys(effects.factor for effects in model.structure.effects_on(name)):
        facts.append(f"with effects of {', '.join(factors)}")
    if variable.per is not None:
        facts.append(f"one for each {variable.per}")
    return "; ".join([f"{name}: {', '.join(facts)}", *_sd_clauses(model, name)])


def distribution_in_words(model: BuiltModel, name: str) -> str:
    """Return a true value's distribution as a methods paragraph names it."""
    family = model.true_family(name)
    text = f"a {family.label}" if family.components > 1 else family.label
    if model.spec.true_value(name).has_chosen_shape:
        text += ", chosen from the readings,"
    return " with ".join([text, *_sd_clauses(model, name)]).removesuffix(",")


def modelled_as(model: BuiltModel) -> list[str]:
    """Return a phrase such as "x as normal" for each true value that is a number."""
    return [f"{variable.name} as {distribution_in_words(model, variable.name)}" for variable in model.numeric_variables]
