"""Judge the ends of a default fit's intervals against the reference's."""

import json
import time

import numpy as np
import pandas as pd

from bayesme.api.fit import results_of
from bayesme.inference.convergence import ends_mcse
from evidence.awkward.reference import explicit_reference, reference
from evidence.awkward.studies import FIRST_WIDE, awkward_study

TOLERANCE = 0.25
"""In posterior SDs, beyond Monte Carlo error."""
EXCUSES = ("ConvergenceWarning", "IntegrationWarning")
STEPS = (800, 4800)


def fitted(model, seed):
    """What the judgement needs of a default fit."""
    start = time.perf_counter()
    try:
        fit = model.fit(seed=seed)
    except Exception as error:
        return {"seconds": time.perf_counter() - start, "crash": f"{type(error).__name__}: {error}"}
    seconds, table = time.perf_counter() - start, fit.summary()[["lower", "upper"]]
    table[["lower_mcse", "upper_mcse"]] = ends_mcse(results_of(fit).reported).T
    kinds = sorted({type(caution).__name__ for caution in fit.warnings})
    return {"seconds": seconds, "sampler": fit.sampler, "warnings": kinds, "table": table.to_dict()}


def gaps(table, wanted, errors=3):
    """For each quantity and end, the distance from the reference in SDs, less that many Monte Carlo errors."""
    table = pd.DataFrame(table).loc[wanted.index]
    beyond = {
        end: (table[end] - wanted[end]).abs() - errors * np.hypot(table[f"{end}_mcse"], wanted[f"{end}_mcse"])
        for end in ("lower", "upper")
    }
    return pd.DataFrame(beyond).div(wanted.sd, axis=0).stack()


def kept_reference(model, seed, steps, folder):
    path = folder / (f"reference-{seed}.csv" if steps == STEPS[0] else f"reference-{seed}-long.csv")
    if not path.exists():
        (explicit_reference if seed >= FIRST_WIDE else reference)(model, seed, steps).to_csv(path)
    return pd.read_csv(path, index_col=0)


def judged(seed, folder):
    """One row of the sweep's table. Where the two disagree, a reference six times as long decides."""
    design, model, traits = awkward_study(seed)
    if not (path := folder / f"fit-{seed}.json").exists():
        path.write_text(json.dumps(fitted(model, seed)))
    fit = json.loads(path.read_text())
    row = {"seed": seed, "design": design, "seconds": round(fit["seconds"], 1), "crash": fit.get("crash", "")}
    if row["crash"]:
        return row | {"traits": traits}
    for steps in STEPS:
        found = gaps(fit["table"], kept_reference(model, seed, steps, folder))
        if found.max() <= TOLERANCE or set(EXCUSES) & set(fit["warnings"]):
            break
    row |= {"sampler": fit["sampler"], "warnings": " ".join(fit["warnings"]), "steps": steps}
    return row | {"gap": round(found.max(), 3), "where": " ".join(found.idxmax()), "traits": traits}
