"""`python -m evidence` fills the evidence pages from the summaries; `python -m evidence run` remakes those first."""

import argparse
import warnings
from pathlib import Path

import pandas as pd

import bayesme as bm
from bayesme.base.threads import cores
from bayesme.studies.runner import local_pool
from evidence.settings import REPEATS, SETTINGS
from evidence.summarise import simulate, summarise

HERE = Path(__file__).parent

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", nargs="?", choices=["page", "run"], default="page")
    parser.add_argument("--only", nargs="+", choices=list(REPEATS), default=list(REPEATS))
    parser.add_argument("--repeats", nargs=2, type=int, metavar=("REFERENCE", "BAYESIAN"))
    parser.add_argument("--folder", type=Path, default=HERE / "runs", help="where the fits are kept, to resume from")
    asked = parser.parse_args()
    # Failed fits are counted in the summaries.
    warnings.simplefilter("ignore", bm.BayesmeWarning)
    workers = local_pool(cores())
    for group in asked.only if asked.action == "run" else ():
        tables = []
        for i, setting in enumerate(own for own in SETTINGS if own.group == group):
            folder = asked.folder / f"{group}-{i}"
            repeats = asked.repeats or ([setting.repeats] * 2 if setting.repeats else REPEATS[group])
            study = simulate(setting, repeats, folder=folder, executor=workers)
            tables.append(summarise(setting, study))
            print(group, setting.name, flush=True)
        pd.concat(tables).to_csv(HERE / "summaries" / f"{group}.csv", index=False, float_format="%.5g")
    if asked.action == "page":
        from evidence.page import write

        write()
