"""How a printed model and a report describe tested pools."""

from bayesme.base.parameters.priors import Prior
from bayesme.building.model import BuiltModel
from bayesme.engine.sets.testing import ACCURACIES
from bayesme.model.spec import TestingSpec


def _accuracy(testing: TestingSpec, key: str) -> str:
    setting = getattr(testing.error, key)
    if isinstance(setting, Prior):
        return f"a prior on its {key}"
    return f"the {key} in {setting}" if isinstance(setting, str) else f"a {key} of {setting:g}"


def testing_clauses(model: BuiltModel) -> list[str]:
    testing, pools, retests = model.spec.testing, model.pools, model.data.retests
    assert testing is not None
    assert retests is not None
    sizes = " to ".join(map(str, dict.fromkeys([pools.size.min(), pools.size.max()])))
    results = pools.assays["reading"]
    clauses = [
        f"{len(pools.labels):,} pools of {sizes} had {len(results):,} tests, {results.sum():,.0f} of them positive",
        "a pool is truly positive if any member is",
        f"each test errs independently, with {' and '.join(_accuracy(testing, key) for key in ACCURACIES)}",
    ]
    if testing.retest_column is not None:
        positive, negative = ((retests.values == result).sum() for result in (1, 0))
        clauses.insert(1, f"{positive + negative:,} members were tested alone, of whom {positive:,} were positive")
    return clauses
