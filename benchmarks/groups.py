"""Group effects: the first answer beside the explicit model's, and the growth with the number of groups."""

import pandas as pd

import bayesme as bm
from bayesme.studies.repeats import build
from benchmarks import harness
from benchmarks.harness import isolated, sooner
from evidence.grouped import ERROR_SD, clinics
from models import groups

TITLES = {"epil": "`epil`, one true value a subject", "clinics": "Logistic, 100 groups of 20"}


def ours(name):
    if name == "clinics":
        data = clinics(1, 100, 20, "bernoulli")
        return harness.ours(lambda: build(data))
    data, errors = pd.read_csv(harness.DATA / "epil.csv"), {"lbase": bm.Classical(sd="lbase_sd", per="subject")}
    formula = "y ~ lbase + trt + lage + V4 + (1 | subject)"
    return harness.ours(lambda: bm.ErrorRegression(formula, data, errors=errors, family="poisson"))


def explicit(name):
    if name == "clinics":
        data = clinics(1, 100, 20, "bernoulli")
        columns, options = (data.y, data.x, data[["z"]].to_numpy(), data.clinic.to_numpy(), ERROR_SD), {}
    else:
        data = pd.read_csv(harness.DATA / "epil.csv")
        first, subject = data.groupby("subject").first(), data.groupby("subject").ngroup().to_numpy()
        columns = data.y, first.lbase, data[["trt", "lage", "V4"]].to_numpy(), subject, first.lbase_sd.to_numpy()
        options = {"counts": True, "by_group": first[["trt", "lage"]].to_numpy()}
    return harness.explicit(lambda: groups.build(*columns, **options), groups.PARAMETERS)


def first_answers():
    for name, title in TITLES.items():
        if name == "epil" and not (harness.DATA / "epil.csv").exists():
            continue
        mine, cold = isolated(ours, name, cold=True)["seconds"], isolated(explicit, name, cold=True)["seconds"]
        # The first run fills the lasting cache.
        warm = min(isolated(explicit, name)["seconds"] for _ in range(2))
        yield sooner(f"{title}: first answer", mine, cold, "explicit", 5)
        yield sooner("The same", mine, warm, "explicit with a warm cache", 1)


def our_size(count):
    data = clinics(1, count, 5, "bernoulli")
    return harness.ours(lambda: build(data))


def sizes():
    yield from harness.growth(
        "Logistic, groups of 5", {count: isolated(our_size, count) for count in (100, 1000, 10_000)}
    )
