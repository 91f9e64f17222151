"""`python -m evidence.awkward FIRST LAST [FIRST LAST]` fits and judges the studies of those seeds. It resumes."""

import argparse
import warnings
from itertools import batched
from pathlib import Path

import pandas as pd

import bayesme as bm
from evidence.awkward.verdicts import judged

HERE = Path(__file__).parents[1]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ends", type=int, nargs="+", help="the first and the last seed of each range")
    parser.add_argument("--folder", type=Path, default=HERE / "runs" / "awkward", help="where to resume from")
    parser.add_argument("--summary", help="the name of a table to write in evidence/summaries")
    asked = parser.parse_args()
    # Warnings are counted in the table.
    warnings.simplefilter("ignore", bm.BayesmeWarning)
    asked.folder.mkdir(parents=True, exist_ok=True)
    rows = []
    for seed in (seed for first, last in batched(asked.ends, 2) for seed in range(first, last + 1)):
        rows.append(judged(seed, asked.folder))
        print(*rows[-1].values(), sep="; ", flush=True)
    if asked.summary:
        pd.DataFrame(rows).to_csv(HERE / "summaries" / f"{asked.summary}.csv", index=False)
