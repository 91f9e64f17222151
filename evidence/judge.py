"""Set summaries beside the papers' printed figures, and beside our targets."""

from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
KEYS = ["setting", "parameter", "method"]
LIMIT = 3
FIGURES = ["bias", "sd", "mean_se", "coverage"]
GAPS = [f"{name}_gap" for name in FIGURES]


def summaries(group):
    path = HERE / "summaries" / f"{group}.csv"
    return pd.read_csv(path, dtype={"warnings": object, "failure": object}).fillna({"warnings": "", "failure": ""})


def beside_printed(table, group):
    """With the printed figures, and each difference in Monte Carlo standard errors, less the printed one's rounding."""
    printed = pd.read_csv(HERE / "printed.csv").query("group == @group").set_index(KEYS).add_prefix("printed_")
    both = table.join(printed, on=KEYS)
    ours, theirs = both.repeats - both.failed, both.printed_repeats
    share = (both.coverage * ours + both.printed_coverage * theirs + 0.5) / (ours + theirs + 1)
    coarse = np.isclose(both.printed_coverage, both.printed_coverage.round(2))
    gaps = {
        "bias": (both.printed_rounding, np.hypot(both.bias_mcse, both.printed_sd / np.sqrt(theirs))),
        "sd": (both.printed_rounding, both.sd_mcse * np.sqrt(1 + ours / theirs)),
        "mean_se": (both.printed_rounding, both.mean_se_mcse * np.sqrt(1 + ours / theirs)),
        "coverage": (np.where(coarse, 0.005, 0.0005), np.sqrt(share * (1 - share) * (1 / ours + 1 / theirs))),
    }
    for name, (rounding, error) in gaps.items():
        both[f"{name}_gap"] = ((both[name] - both[f"printed_{name}"]).abs() - rounding).clip(lower=0) / error
    return both


def coverage_gap(rows):
    """From 95%, in the Monte Carlo standard errors that 95% would have."""
    return (rows.coverage - 0.95) / np.sqrt(0.95 * 0.05 / (rows.repeats - rows.failed))


def error_gap(rows):
    """How far the mean standard error is from the estimates' real SD, in Monte Carlo standard errors."""
    return (rows.mean_se - rows.sd) / np.hypot(rows.mean_se_mcse, rows.sd_mcse)


def with_naive(table):
    """The naive fit's figures in the place of every other method's, which a check ought to notice."""
    naive = table[table.method == "naive"].drop(columns="method")
    return table.loc[table.method != "naive", KEYS].merge(naive)
