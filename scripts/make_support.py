"""Write the tables of docs/support.md, by trying each feature on each design: python -m scripts.make_support"""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesme as bm

PAGE = Path(__file__).parents[1] / "docs" / "support.md"
PRIOR = bm.Prior("Beta", alpha=16, beta=4)


def _people(count=120):
    rng, i = np.random.default_rng(1), np.arange(count)
    x, c, z = rng.normal(5, 1, count), rng.integers(2, size=count), rng.normal(size=count)
    data = pd.DataFrame({"z": z, "site": i % 10, "n": 1 + i % 2, "time": rng.exponential(size=count), "id": i})
    data = data.assign(y=rng.integers(2, size=count), number=rng.normal(x), count=rng.poisson(x) + 1)
    data = data.assign(**{name: rng.normal(x, 0.5) for name in ("x", "x2", "x3")}, gold=np.where(i % 2, x, np.nan))
    data = data.assign(**{name: c ^ (rng.random(count) < 0.1) for name in ("c", "c2", "c3")})
    return data.assign(c_gold=np.where(i % 2, c, np.nan), caught=1 + i % 3, pool=i // 4)


DATA = _people()
ERRORS = {
    "`Classical`, a known SD": ("x", bm.Classical(0.5)),
    "`Classical(replicates=)`": ("x", bm.Classical(replicates=["x", "x2"])),
    "`Classical(validation=)`": ("x", bm.Classical(validation="gold")),
    "`Classical(limit=)`": ("x", bm.Classical(0.5, limit=4.5)),
    '`Classical(scale="log")`': ("x", bm.Classical(0.1, scale="log")),
    "`depends_on=` a covariate": ("x", bm.Classical(validation="gold", depends_on="~ z")),
    "`depends_on=` the outcome": ("x", bm.Classical(validation="gold", depends_on="~ y")),
    "`ValidationStudy`": ("x", bm.Classical(validation=bm.ValidationStudy(DATA, "gold"))),
    "`Systematic`": ("x", bm.Systematic("gold")),
    "`Misclassified`, known": ("c", bm.Misclassified(0.9, 0.9)),
    "`Misclassified`, learned": ("c", bm.Misclassified(validation="c_gold")),
    "`Misclassified`, a `Prior`": ("c", bm.Misclassified(PRIOR, 0.9)),
    "`Additive`": ("x", bm.Additive("Laplace", b=0.3)),
    "`Undercount`, `Overcount`": ("count", bm.Undercount("Poisson", mu=1)),
    "`Detection`": ("count", bm.Detection(0.8)),
    "`Berkson`": ("x", bm.Berkson(0.5)),
}
OUTCOME_ERRORS = {
    "`Classical`": ("number", bm.Classical(0.5)),
    "`Classical(limit=)`": ("number", bm.Classical(0, limit=4)),
    "`Systematic`": ("number", bm.Systematic("gold")),
    "`Misclassified`": ("y", bm.Misclassified(0.9, 0.9)),
}


def _regression(formula, **more):
    def build(name, error):
        family = "cox" if "Surv" in formula else "bernoulli"
        return bm.ErrorRegression(formula.format(name), DATA, errors={name: error}, family=family, **more)

    return build


def _outcome(terms, **more):
    def build(name, error):
        family = "bernoulli" if name == "y" else "gaussian"
        return bm.ErrorRegression(f"{name} ~ {terms}", DATA, errors={name: error}, family=family, **more)

    return build


def _capture(name, error):
    captures = bm.Captures.from_counts(DATA.drop(columns="y"), count="caught", occasions=5)
    return bm.CaptureRecapture(f"~ {name} + z", captures, errors={name: error})


def _pooled(name, error):
    means = DATA.groupby("pool")[["x", "x2", "count", "c"]].transform("mean")
    return bm.PooledRegression(f"{name} ~ z", DATA.assign(**means), pool="pool", family="gaussian", error=error)


COVARIATE_DESIGNS = {
    "Regression": _regression("y ~ {} + z"),
    "with groups": _regression("y ~ {} + z + (1 | site)"),
    "with `frequency=`": _regression("y ~ {} + z", frequency="n"),
    "with `survey=`": _regression("y ~ {} + z", survey=bm.Survey(weights="n")),
    "with `Surv`": _regression("Surv(time, y) ~ {} + z"),
    "in matched sets": _regression("y ~ {} + z", matched_set="site"),
    "Capture": _capture,
    "A pool's assay": _pooled,
}
OUTCOME_DESIGNS = {
    "Regression": _outcome("z"),
    "with groups": _outcome("z + (1 | site)"),
    "with `frequency=`": _outcome("z", frequency="n"),
    "with `survey=`": _outcome("z", survey=bm.Survey(weights="n")),
}
LETTERS = {"bayes": "B", "mle": "M", "naive": "N", "calibration": "C", "simex": "S", "ppi": "V"}


def _cell(build, name, error):
    try:
        methods = build(name, error).methods
    except (bm.ModelError, bm.DataError):
        return "no"
    return " ".join(dict.fromkeys(LETTERS.get(method, "P") for method in methods))


def _table(errors, designs):
    rows = [[label, *(_cell(build, *own) for build in designs.values())] for label, own in errors.items()]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [["Error", *designs], ["---"] * (1 + len(designs)), *rows])


def page():
    """Each marked place is filled anew; the prose around them stays."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bm.BayesmeWarning)
        tables = {"covariates": _table(ERRORS, COVARIATE_DESIGNS), "outcome": _table(OUTCOME_ERRORS, OUTCOME_DESIGNS)}

    def filled(found):
        return f"<!-- {found[1]} -->\n\n{tables[found[1]]}\n\n<!-- end -->"

    return re.sub(r"<!-- (\w+) -->.*?<!-- end -->", filled, PAGE.read_text(encoding="utf-8"), flags=re.DOTALL)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
