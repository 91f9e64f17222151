"""python -m benchmarks.calibration [categories] [matched_sets] [vitamin_d] [scaling]"""

import warnings

import numpy as np
import pandas as pd

import bayesme as bm
from benchmarks import harness
from benchmarks.harness import isolated, timed

SIMULATORS = {"categories": bm.simulate_labs, "matched": bm.simulate_matched_labs}
COVARIATES = ["physical", "ageblood", "smoke", "bmi0"]


def our_simulated(design):
    data = SIMULATORS[design](seed=2)
    return harness.ours(lambda: bm.LabCalibration(data=data, **data.attrs["model"]))


def explicit_categories():
    from models.categories import PARAMETERS, build

    data = bm.simulate_labs(seed=2)
    columns = data.y, data.x, data.reference, data.study - 1, data.w, data.attrs["model"]["cuts"]
    # A default run takes many minutes. A short one can only flatter it, as it has less time to show slow mixing.
    return harness.explicit(lambda: build(*columns), PARAMETERS, chains=2, cores=2, tune=300, draws=300)


def explicit_sets(data, covariates, lab_bias):
    from models.matched import PARAMETERS, build, by_set

    table = by_set(data, "set", "y", ["x", "reference", "study", *covariates])
    columns = table[..., 0], table[..., 1], table[:, 0, 2].astype(int) - 1, table[..., 3:], lab_bias
    return harness.explicit(lambda: build(*columns), PARAMETERS)


def explicit_matched():
    return explicit_sets(bm.simulate_matched_labs(seed=2), ["w"], True)


def two_cohorts():
    """In units of about one SD, which the explicit model's priors need."""
    if not (harness.DATA / "cheng_pooled_pseudo.csv").exists():
        data = bm.simulate_matched_labs(studies=2, sets=457, reassays=29, shift_sd=0, slope_sd=0, seed=1)
        return data.assign(
            physical=data.w,
            **dict(zip(COVARIATES[1:], np.random.default_rng(0).normal(size=(3, len(data))), strict=True)),
        )
    data = pd.read_csv(harness.DATA / "cheng_pooled_pseudo.csv")
    data[COVARIATES] = (data[COVARIATES] - data[COVARIATES].mean()) / data[COVARIATES].std()
    return data.assign(y=data.Y, x=data.HL / 20, reference=data.HC / 20, study=data.group, set=data.matchID)


def cohort_model(data, **options):
    warnings.simplefilter("ignore", bm.AssumptionWarning)
    columns = {"exposure": "x", "reference": "reference", "study": "study", "matched_set": "set"}
    return bm.LabCalibration(f"y ~ x + {' + '.join(COVARIATES)}", data, **columns, **options)


def our_cohorts():
    data = two_cohorts()
    return harness.ours(lambda: cohort_model(data))


def explicit_cohorts():
    return explicit_sets(two_cohorts(), COVARIATES, False)


def our_exact(se):
    data = two_cohorts()
    return {"seconds": timed(lambda: cohort_model(data, lab_bias=True).fit("exact", se=se, seed=1))[0]}


def our_consortium(people):
    data = bm.simulate_labs(studies=20, people=people // 20, reassays=people // 200, seed=1)
    return harness.ours(lambda: bm.LabCalibration(data=data, **data.attrs["model"]))


def versus(what, mine, theirs):
    harness.report_first_answer(what, mine, theirs, 10)
    harness.report_throughput(what, mine, theirs, 10)


def categories():
    versus(
        "The 2020 design", isolated(our_simulated, "categories", cold=True), isolated(explicit_categories, cold=True)
    )


def matched_sets():
    versus("The 2021 design", isolated(our_simulated, "matched", cold=True), isolated(explicit_matched, cold=True))


def vitamin_d():
    whole, point = (isolated(our_exact, se)["seconds"] for se in ("redraw", "hessian"))
    detail = f"{whole:.2f} s against {point:.2f} s"
    harness.report(
        "'exact', cost with redrawn standard errors over the estimate's", whole / point, 5, detail, at_most=True
    )
    harness.report_first_answer("Vitamin D", isolated(our_cohorts, cold=True), isolated(explicit_cohorts, cold=True), 3)


def scaling():
    harness.report_scaling("20 studies", our_consortium, 50_000)


if __name__ == "__main__":
    harness.main(categories, matched_sets, vitamin_d, scaling)
