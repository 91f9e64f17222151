"""The arguments of a study whose pools were tested, with a positive or a negative result."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from bayesme.base.arguments import choose
from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, ModelError
from bayesme.base.parameters.priors import Prior
from bayesme.building.units.pools import Pools
from bayesme.data import table
from bayesme.data.frames import as_frame
from bayesme.engine.sets.testing import ACCURACIES
from bayesme.formula.binary import binary_outcome
from bayesme.formula.parsing import Code, Formula, columns_in
from bayesme.model.data import Recorded
from bayesme.model.error_models import Misclassified
from bayesme.model.spec import TestingSpec
from bayesme.resolve.designs.regression import read_regression
from bayesme.resolve.draft import Draft, names_in
from bayesme.resolve.reading.cells import require_named_column
from bayesme.resolve.reading.pools import read_pools

_NO_LIMITS = {"limit": None, "upper_limit": None}
_LAB_SPELLINGS = ("detected", "reactive"), ("not detected", "undetected", "non-reactive", "nonreactive")


def _check_error(error: Any) -> Misclassified:
    if error is None:
        return Misclassified(1, 1)
    if not isinstance(error, Misclassified):
        raise ModelError(f"A test's error is such as bm.Misclassified(0.95, 0.99), and not {error!r}.")
    for key in ("matrix", "validation", "replicates", "depends_on", "positive", "per"):
        if getattr(error, key) is not None:
            raise ModelError(
                f"Tested pools do not take Misclassified({key}=). Give a sensitivity and a specificity, with any "
                "repeated tests of a pool as rows of assays=, and the members' own in retest=."
            )
    if error.sensitivity is None or error.specificity is None:
        raise ModelError(
            "Pools' results cannot tell the test's accuracy from the prevalence. Give Misclassified a sensitivity and "
            "a specificity, each as a number, a column or a Prior."
        )
    return error


def _as_results(frame: pd.DataFrame, column: str, outcome: Code) -> Array:
    """Return results as 1 for positive and 0 for negative, and NaN if empty, by the formula's rule for the pools'."""
    is_filled = frame[column].notna().to_numpy()
    results = np.full(len(frame), np.nan)
    if is_filled.any():
        (name,) = outcome.columns()
        if outcome.column(outcome.tree) is None:
            frame = frame.assign(**{name: frame[column]})
        else:
            (outcome,) = Formula.parse(f"`{column}` ~ 1").outcomes
        results[is_filled] = binary_outcome(outcome, frame.loc[is_filled], _LAB_SPELLINGS)[0]
    return results


def _known_accuracies(error: Misclassified, pools: Pools) -> dict[str, Array]:
    """Return each accuracy that is no parameter, for each member."""
    known = {}
    for key in ACCURACIES:
        setting, people = getattr(error, key), pools.people
        if isinstance(setting, str):
            table.require(people, [setting], f"The test's {key}")
            values = known[key] = table.numbers(people, setting)
            is_wrong = ~((values > 0.5 * (key == "specificity")) & (values <= 1))
            is_wrong |= pools.members_differ(values[:, None])[pools.pool, 0]
            if is_wrong.any():
                raise DataError(
                    f"Column {setting!r} must hold the test's {key}, a probability that is the same for all the "
                    f"members of a pool. It does not in {table.rows(people, is_wrong, setting)}. Correct those rows."
                )
        elif not isinstance(setting, Prior):
            known[key] = np.full(len(people), float(setting))
    return known


def _refuse_impossible(pools: Pools, retests: Array, known: dict[str, Array]) -> None:
    """Refuse results that a test which never errs in some way could not have given."""
    never_misses, never_false = (known.get(key, 0 * pools.pool)[pools.groups.first] == 1 for key in ACCURACIES)
    results, by_member = pools.by_replicate(pools.assays["reading"]), pools.groups.total
    has_positive = never_false & ((results == 1).any(axis=1) | (by_member(1.0 * (retests == 1)) > 0))
    has_none = never_misses & ((results == 0).any(axis=1) | (by_member(1.0 * (retests == 0)) == pools.size))
    if (is_impossible := has_positive & has_none).any():
        raise DataError(
            f"The tests of {pools.name(is_impossible)} disagree, which a perfect test cannot. Correct them, or say how "
            "often it errs, as with error=bm.Misclassified(0.95, 0.99)."
        )


def _rough_chances(pools: Pools) -> Array:
    """Return about each member's chance of being positive, from which the regression takes its starting values."""
    share_positive = pools.assays.groupby("pool")["reading"].mean().to_numpy()

    def deviance(log_rate: float) -> float:
        rates = np.exp(log_rate) * pools.size
        return float((1 - share_positive) @ rates - share_positive @ np.log(-np.expm1(-rates)))

    rate = np.exp(minimize_scalar(deviance, bounds=(np.log(0.5 / len(pools.pool)), 1.0)).x)
    prevalence = -np.expm1(-rate)
    given_pool = share_positive * prevalence / -np.expm1(-rate * pools.size)
    return np.asarray(0.9 * given_pool[pools.pool] + 0.1 * prevalence)


def read_tested_pools(
    *, formula: str, data: Any, pool: str, assays: Any, error: Any, retest: Any, missing: str, **others: Any
) -> Draft:
    """`others` are those of a pooled regression's arguments that only an assay of amounts has, and its priors."""
    for key, value in others.items():
        is_implied = key in ("family", "priors") or (key, value) == ("link", "logit")
        if value is not None and value is not False and not is_implied:
            raise ModelError(f"Tested pools, with family='bernoulli', do not take {key}=. Leave it out.")
    choose("value of missing", missing, ("raise", "drop", "impute"))
    error = _check_error(error)
    parsed = Formula.parse(formula, groups=True)
    (name, *further), code = columns_in(parsed.outcomes) or [""], parsed.outcomes[0]
    if further or not name or len(parsed.outcomes) > 1 or parsed.is_survival:
        raise ModelError(f"In {formula!r} the outcome must be the pools' results, or a test such as I(result == 'P').")

    ids = tuple(column for column in parsed.ids if column not in parsed.all_covariates)
    whole = as_frame(data, categories=tuple(sorted(parsed.declared)), ids=ids)
    assays = None if assays is None else as_frame(assays)
    if retest is not None:
        require_named_column(whole, "retest", retest)
    with_results = whole if assays is None else assays
    table.require(with_results, [name], "The formula")
    coded = with_results.assign(**{name: _as_results(with_results, name, code)})
    needed = [*([] if missing == "impute" else parsed.all_covariates), *ids]
    people, tests = (coded, None) if assays is None else (whole, coded)
    on_gaps = "raise" if missing == "raise" else "drop"
    pools, cautions = read_pools(
        people,
        tests,
        name,
        needed,
        pool=pool,
        volume=None,
        error=None,
        limits=_NO_LIMITS,
        missing=on_gaps,
        can_impute=True,
    )
    people = pools.people
    retests = np.full(len(people), np.nan) if retest is None else _as_results(people, retest, code)
    known = _known_accuracies(error, pools)
    _refuse_impossible(pools, retests, known)

    # The members' covariates are read as those of a regression whose outcome is yet to be filled in.
    regression = read_regression(
        formula=formula if code.column(code.tree) else f"`{name}` ~{formula.partition('~')[2]}",
        data=people.assign(**{name: np.arange(len(people)) % 2}),
        errors={},
        family="bernoulli",
        missing=missing,
        **dict.fromkeys(["latent", "priors", "frequency", "survey", "error_correlation", "order", "matched_set"]),
    )
    columns = [setting for key in ACCURACIES if isinstance(setting := getattr(error, key), str)]
    spec = replace(
        regression.spec,
        columns=names_in(regression.spec.columns, [pool, retest], columns),
        testing=TestingSpec(pool_column=pool, error=error, retest_column=retest),
        warnings=(*cautions, *regression.spec.warnings),
    )
    cleaned = replace(
        regression.data,
        rows=people,
        outcome=_rough_chances(pools),
        records=assays,
        pools=pools.groups,
        shares=pools.share,
        assays=pools.assays,
        retests=Recorded(columns=names_in([retest]), values=retests[:, None], settings=known),
    )
    return Draft({"data": whole, "assays": assays}, spec, cleaned)
