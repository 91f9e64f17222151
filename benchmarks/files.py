"""Reading files of several shapes, beside pandas."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayesme as bm
from benchmarks.harness import figure, isolated, row, timed


def tables():
    """By name: a table, its file's suffix, and pandas' options for writing and reading it."""
    rng = np.random.default_rng(1)

    def frame(values):
        return pd.DataFrame(values).add_prefix("c")

    nhanes = bm.datasets.load("nhanes")
    many = nhanes.sample(300_000, replace=True, random_state=1).assign(id=[f"P{i}" for i in range(300_000)])
    yield "10 rows of 1,000 numbers", frame(rng.integers(9, size=(10, 1000))), "csv", {}
    yield "10 rows of 10,000 words", frame(rng.choice(["low", "high"], size=(10, 10_000))), "csv", {}
    yield "1,000 rows of 1,000 numbers", frame(rng.normal(size=(1000, 1000)).round(4)), "csv", {}
    yield "1,000,000 rows of 5 digits", frame(rng.integers(9, size=(1_000_000, 5))), "csv", {}
    yield "300,000 rows of NHANES", many, "csv", {}
    yield "the same, with decimal commas", many, "csv", {"sep": ";", "decimal": ","}
    yield "the same, all in quotation marks", many, "csv", {"quoting": 1}
    yield "5,000 rows of NHANES in a workbook", nhanes, "xlsx", {}


def reading_times():
    warnings.simplefilter("ignore")
    times = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, table, suffix, options in tables():
            path = Path(folder, f"table.{suffix}")
            (table.to_csv if suffix == "csv" else table.to_excel)(path, index=False, **options)
            theirs = partial(pd.read_csv, **options) if suffix == "csv" else partial(pd.read_excel, engine="calamine")
            times[name] = [min(timed(partial(read, path))[0] for _ in range(3)) for read in (bm.read_table, theirs)]
        path = Path(folder, "vast.csv")
        path.write_text(",".join(f"c{j}" for j in range(101)) + "\n" + ("1," * 100 + "1\n") * 1_000_000)

        def refuse():
            try:
                bm.read_table(path)
            except bm.DataError:
                return
            raise AssertionError("The file was read.")

        return {"times": times, "refusal": timed(refuse)[0]}


def reading():
    run = isolated(reading_times)
    for name, (ours, theirs) in run["times"].items():
        yield row(f"Reading {name}", f"{figure(ours)} s", f"pandas, {figure(theirs)} s", ours / theirs, at_most=15)
    yield row("Refusing 101 million cells", f"{figure(run['refusal'])} s", "5 s", run["refusal"] / 5, at_most=1)
