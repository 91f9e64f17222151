"""A person's or a matched set's likelihood by sums over fine grids and by enumeration, in SciPy alone."""

from itertools import combinations

import numpy as np
from scipy import stats
from scipy.special import expit

EFFECTS = {
    "x + z": lambda v, x, z: v["x"] * x + v["z"] * z,
    "x * z": lambda v, x, z: v["x"] * x + v["z"] * z + v["x:z"] * x * z,
    "tanh(x - 3) + z": lambda v, x, z: v["tanh(x - 3)"] * np.tanh(x - 3) + v["z"] * z,
    "cuts": lambda v, x, z: np.array([0, v["x[2]"], v["x[3]"]])[np.digitize(x, CUTS)] + v["z"] * z,
}
CUTS = [2.5, 3.5]


def _grid(logged):
    """Midpoints of cells that have the cuts among their edges, on the normal scale, and the cells' widths."""
    low, high = np.log(CUTS) if logged else CUTS
    step = (high - low) / 60
    return low + step * (np.arange(-700, 760) + 0.5), step


def joint(people, values, effect, *, matched, logged, limits=(-np.inf, np.inf), shape=((0, 1, 1),)):
    """The unit's likelihood, and each member's posterior mean. `shape` lists the normals of a mixture."""
    grid, step = _grid(logged)
    true = np.exp(grid) if logged else grid
    z = np.linspace(-6, 6, 61)[:, None] if matched else np.zeros((1, 1))
    weights = stats.norm.pdf(z[:, 0]) / stats.norm.pdf(z).sum()
    numerator, odds, means = weights, [], []
    for person in people.itertuples():
        mean = values[f"true_intercept[{person.study}]"] + values["true_slope[z]"] * person.z + values["set_sd"] * z
        mean = mean + matched * values.get("true_slope[set mean of z]", 0) * people.z.mean()
        sd = values["true_sd"] * np.exp(values[f"true_log_sd_ratio[{person.study}]"])
        prior = sum(share * stats.norm.pdf(grid, mean + sd * at, sd * width) for at, width, share in shape) * step
        terms, log_odds = prior, effect(values, true.clip(*limits), person.z)
        for lab, reading in ((person.study, person.x), ("reference", person.reference)):
            if not np.isnan(reading):
                expected = values.get(f"lab_shift[{lab}]", 0) + values.get(f"lab_slope[{lab}]", 1) * true
                terms = terms * stats.norm.pdf(reading, expected, values[f"lab_sd[{lab}]"])
        if matched:
            terms = terms * np.exp(person.y * log_odds)
            odds.append(prior @ np.exp(log_odds))
        else:
            terms = terms * expit((2 * person.y - 1) * (values[f"Intercept[{person.study}]"] + log_odds))
        numerator = numerator * terms.sum(axis=1)
        means.append(terms @ true / terms.sum(axis=1))
    if matched:
        ways = combinations(odds, int(people.y.sum()))
        numerator = numerator / sum(np.prod([np.ones(len(z)), *chosen], axis=0) for chosen in ways)
    return np.log(numerator.sum()), np.array(means) @ numerator / numerator.sum()


def with_slope_within(steps, slope):
    """The effect under cuts, from what it is in each category at a true value and a z of zero."""
    return lambda v, x, z: np.asarray(steps)[np.digitize(x, CUTS)] + slope * x + v["z"] * z
