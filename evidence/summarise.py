"""Run a setting, and reduce its fits to what is committed."""

import numpy as np
import pandas as pd

import bayesme as bm
from evidence.settings import SEED


def simulate(setting, repeats, *, seed=SEED, **options):
    """`repeats` is for the reference estimators and the Bayesian fits; a wrong model gets the first."""
    counts = {label: repeats[label == "bayes"] for label in setting.methods}
    methods = {label: own for label, own in setting.methods.items() if counts[label]}
    counts = {label: counts[label] for label in methods}
    settings = {setting.name: setting.arguments}
    return bm.studies.run(setting.simulator, settings, methods=methods, repeats=counts, seed=seed, **options)


def _against_best_rival(rows, label, rivals):
    """The ratio of RMSEs on the data sets that both fitted, with its Monte Carlo error by the delta method."""
    good = rows[rows.failure == ""]
    squares = good.assign(square=(good.estimate - good.truth) ** 2).pivot(
        index="repeat", columns="method", values="square"
    )
    pairs = {rival: squares[[label, rival]].dropna() for rival in rivals}
    rival = max(pairs, key=lambda name: pairs[name][label].mean() / pairs[name][name].mean())
    own = pairs[rival]
    ratio, shares = np.sqrt(own[label].mean() / own[rival].mean()), own / own.mean()
    return {"rival": rival, "ratio": ratio, "ratio_mcse": ratio * (shares[label] - shares[rival]).sem() / 2}


def summarise(setting, study):
    if setting.group == "ranks":
        return pd.DataFrame(study)[["setting", "method", "parameter", "repeat", "rank", "warnings", "failure"]]
    study = study[study.parameter.isin(setting.parameters)]
    table, rivals = pd.DataFrame(study.summary()).reset_index(), setting.rivals
    if setting.group in ("shapes", "ordinary", "alarms", "groups", "survival", "kinds", "exposures"):
        misfits = study.warnings.str.contains("AssumptionWarning").groupby(study.method).sum()
        table["misfits"], coverage = misfits[table.method].to_numpy(), table.set_index("method").coverage
        # Only a rival that covers as well counts.
        rivals = [name for name in rivals if coverage[name] >= min(0.9, coverage["bayes"])]
    ratios = [
        _against_best_rival(study[study.parameter == name], label, rivals) if label == "bayes" and rivals else {}
        for name, label in zip(table.parameter, table.method, strict=True)
    ]
    return table.join(pd.DataFrame(ratios))
