"""Small studies whose errors are correlated, unequal or censored, and their likelihoods by brute force.

The numbers `x` and `u` have error, and the outcome `y` may too. `g` is exact.
"""

from dataclasses import dataclass, field
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special, stats

import bayesme as bm

GRID = np.linspace(-1.5, 8.5, 251)


@cache
def people(rows=40):
    rng, i = np.random.default_rng(2), np.arange(rows)
    g, site = i % 2, i % 10
    x = rng.normal(3, 0.6, rows)
    u = 1.5 + 0.5 * x + rng.normal(0, 0.5, rows)
    predictor = -2 + 0.5 * x + 0.2 * u + 0.3 * g
    number = rng.normal(predictor, 0.6)
    data = pd.DataFrame({"g": g, "site": site, "r": 0.2 * (i % 4), "number": number})
    data["yes"] = 1 * (rng.random(rows) < special.expit(predictor))
    for k in "123":
        errors = rng.multivariate_normal(np.zeros(3), 0.25 * (np.eye(3) + 1) / 2, rows)
        data[["x" + k, "u" + k, "y" + k]] = np.column_stack([x, u, number]) + errors
    gold = {"x": np.where(i % 3, np.nan, x), "u": np.where(i % 4, np.nan, u), "y": np.where(i % 5, np.nan, number)}
    data = data.assign(x=data.x1, u=data.u1, y=data.y1, **{f"{name}_gold": true for name, true in gold.items()})
    data.loc[i % 5 == 1, "x2"] = data.loc[i % 7 == 2, "u1"] = data.loc[i % 6 == 3, "y2"] = np.nan
    data.loc[11, ["u", "u1", "u2", "u3"]] = np.nan
    return data


def twice(name, **options):
    return bm.Classical(replicates=[name + "1", name + "2"], shift=False, **options)


@dataclass(frozen=True)
class Case:
    label: str
    errors: dict
    outcome: str = "number"
    options: dict = field(default_factory=dict)
    curved: bool = False

    def __str__(self):
        return self.label

    def model(self, **changes):
        formula = f"{self.outcome} ~ x + u + g" + " + I(u**2)" * self.curved
        family = "bernoulli" if self.outcome == "yes" else "gaussian"
        latent = {name: bm.TrueValue("normal", sd="~ 1") for name in "xu"}
        options = {"errors": self.errors, "family": family, "latent": latent, **self.options, **changes}
        return bm.ErrorRegression(formula, people(), **options)

    def _correlation(self, first, second, row, values):
        given = self.options.get("error_correlation", {}).get((first, second))
        if isinstance(given, str):
            return row[given]
        return values.get(f"error_corr[{first}, {second}]", values.get(f"error_corr[{second}, {first}]", 0.0))

    def _standardised(self, name, reading, true, row, values):
        """Return a reading's error in SDs, the log of the Jacobian, and whether it is censored."""
        error = self.errors[name]
        sd = values.get(f"error_sd[{name}]", error.sd)
        sd = np.hypot(sd, values.get(f"error_cv[{name}]", 0.0) * true)
        sd = sd * np.exp(values.get(f"error_log_sd_ratio[{name}, g]", 0.0) * (row.g - 0.5))
        mean = values.get(f"error_mean[{name}]", 0.0) + values.get(f"error_slope[{name}]", 1.0) * true
        if error.limit and reading <= error.limit:
            return (error.limit - mean) / sd, 0.0, True
        if error.upper_limit and reading >= error.upper_limit:
            return (mean - error.upper_limit) / sd, 0.0, True
        return (reading - mean) / sd, -np.log(sd), False

    def _log_readings(self, row, true, values):
        total = 0.0
        for k in range(3):
            errors = {}
            for name, error in self.errors.items():
                columns = getattr(error, "replicates", None) or [name]
                if k >= len(columns) or np.isnan(row[columns[k]]):
                    continue
                z, log_jacobian, is_censored = self._standardised(name, row[columns[k]], true[name], row, values)
                total = total + (special.log_ndtr(z) if is_censored else log_jacobian)
                if not is_censored:
                    errors[name] = z
            if errors:
                matrix = np.eye(len(errors))
                for (a, first), (b, second) in combinations(enumerate(errors), 2):
                    matrix[a, b] = matrix[b, a] = self._correlation(first, second, row, values)
                points = np.stack(np.broadcast_arrays(*errors.values()), axis=-1)
                total = total + stats.multivariate_normal(cov=matrix).logpdf(points).reshape(points.shape[:-1])
        return total

    def joint(self, row, values):
        """Return the mass at each point of a grid of true values, and those values by name."""
        true, cell = {}, 1.0
        for axis, name in enumerate("xuy"):
            grid = (GRID - 3 * (name == "y"))[:: 3 if "y" in self.errors else 1]
            column = getattr(self.errors.get(name), "validation", None)
            if name not in self.errors:
                grid = [row[self.outcome]]
            elif column and not np.isnan(row[column]):
                grid = [row[column]]
            else:
                cell *= grid[1] - grid[0]
            true[name] = np.reshape(grid, [-1 if axis == k else 1 for k in range(3)])
        total = self._log_readings(row, true, values)
        for name, other in ("xu", "ux"):
            mean = values[f"true_intercept[{name}]"] + values[f"true_slope[{name}, g]"] * row.g
            mean = mean + values.get(f"true_slope[{name}, {other}]", 0.0) * true[other]
            total = total + stats.norm.logpdf(true[name], mean, values[f"true_sd[{name}]"])
        predictor = values["Intercept"] + values["x"] * true["x"] + values["u"] * true["u"] + values["g"] * row.g
        predictor = predictor + values.get("I(u ** 2)", 0.0) * true["u"] ** 2
        if self.outcome == "yes":
            total = total + stats.bernoulli.logpmf(row.yes, special.expit(predictor))
        else:
            total = total + stats.norm.logpdf(true["y"], predictor, values["sigma"])
        return np.exp(total) * cell, true

    def log_likelihood(self, values):
        return np.log([self.joint(row, values)[0].sum() for _, row in people().iterrows()])


_BOTH = {"x": twice("x"), "u": twice("u")}
_ONCE = {"x": bm.Classical(0.5), "u": bm.Classical(0.4)}
_THRICE = bm.Classical(replicates=["u1", "u2", "u3"], shift=False)
_VALIDATED = {"x": bm.Systematic("x_gold"), "u": twice("u", validation="u_gold")}
_WITH_Y = {"error_correlation": {("x", "u"): 0.4, ("y", "x"): 0.3}}
_WITH_PRIOR = {"error_correlation": {("u", "x"): bm.Prior("Normal", mu=0.5, sigma=0.2)}}
CASES = [
    Case("replicates", {"x": twice("x"), "u": _THRICE}),
    Case("logistic and curved", _BOTH, "yes", curved=True),
    Case("a column", _ONCE, options={"error_correlation": {("x", "u"): "r"}}),
    Case("validated", _VALIDATED, "yes", _WITH_PRIOR),
    Case("an SD by group", {"x": twice("x", sd="~ g"), "u": twice("u", sd="~ g")}),
    Case("an SD by level", {"x": twice("x"), "u": twice("u", sd="~ u + g", upper_limit=3.9)}),
    Case("both limits", {"x": twice("x", limit=2.3, upper_limit=3.5), "u": twice("u")}, "yes", _WITH_PRIOR),
    Case("the outcome's error", {**_VALIDATED, "y": twice("y", validation="y_gold")}, "y"),
    Case("the outcome and a curve", {"x": twice("x", sd="~ x"), "u": twice("u"), "y": twice("y")}, "y", curved=True),
    Case("a top-coded outcome", {**_ONCE, "y": bm.Classical(0.5, limit=-0.5, upper_limit=0.8)}, "y", _WITH_Y),
]
