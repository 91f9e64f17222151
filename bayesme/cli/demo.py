"""The analysis that `bayesme demo` shows."""

import textwrap

import pandas as pd

import bayesme as bm
from bayesme.base.display import Page

_QUESTION = """\
How much more do taller adults weigh? NHANES 2017-2018 asked {rows:,} people their height, then measured it.
We regress weight on reported height, age and sex. The measured height of every third person ({kept:,} of them)
tells the model how reports err. That of the others is held out, to see which answer was right."""
_MODEL = """\
Reports are not just noisy: older people, men and heavier people overstate their height more. So the model
lets a report follow a line in the true height, and depend on age, sex and weight itself."""


def _judge(name: str, row: pd.Series, truth: float) -> str:
    """Return a clause on how near one fit's slope came to the truth."""
    miss = abs(row["estimate"] / truth - 1)
    direction = "low" if row["estimate"] < truth else "high"
    coverage = "covers" if row["lower"] <= truth <= row["upper"] else "misses"
    return f"the {name} slope is {miss:.0%} too {direction}, and its interval {coverage} it"


def run(seed: int) -> str:
    adults = bm.datasets.load("nhanes")
    seen = adults.assign(height=adults["height_reported"], measured=adults["height"].iloc[::3])
    formula = "weight ~ height + age + sex"
    error = bm.Systematic(validation="measured", depends_on="~ age + sex + weight")
    model = bm.ErrorRegression(formula, seen, errors={"height": error})
    held_out = bm.ErrorRegression(formula, adults, errors={"height": bm.Classical(sd=0)})
    fits = {
        "naive": model.fit("naive"),
        "validated third": bm.ErrorRegression(formula, adults.iloc[::3], errors={}).fit("naive"),
        "Bayesian": model.fit(seed=seed),
        "measured height": held_out.fit("naive"),
    }
    table = pd.DataFrame(bm.compare_estimates(fits).loc["height"])
    truth = table.loc["measured height", "estimate"]
    verdicts = "; ".join(_judge(name, table.loc[name], truth) for name in ("naive", "Bayesian"))
    finding = f"Error in a covariate flattens its slope. With everyone's measured height it is {truth:.2f}: {verdicts}."
    question = _QUESTION.format(rows=len(adults), kept=seen["measured"].count())
    sections: list[tuple[str, list[str] | pd.DataFrame]] = [
        ("Kilograms for each centimetre of height, with 95% intervals", table),
        ("What they show", [finding, _MODEL]),
    ]
    cautions = [caution for fit in fits.values() for caution in fit.warnings]
    return Page(textwrap.fill(question, 100), cautions, sections).text()
