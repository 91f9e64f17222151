"""Several labs' errors: reading ~ Normal(shift[lab] + slope[lab] * true, sd[lab]).

A row has two replicates, from a local lab and from the reference lab, and `given["lab"]` holds the number of each.
"""

from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.blocks import Values
from bayesme.base.graphs.tensors import HALF_LOG_TWO_PI, weighted
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.space import Parameter
from bayesme.integration.normal import NormalSummary
from bayesme.model.measurement.measurement import Settings
from bayesme.model.measurement.normal_error import NormalError
from bayesme.model.measurement.readings import Readings


@dataclass(frozen=True, kw_only=True)
class LabError(NormalError):
    labs: tuple[str, ...]
    """The reference lab is the last."""
    bias: bool
    """Without it every shift is zero and every slope is one."""

    def names(self, stem: str) -> list[str]:
        return [f"lab_{stem}[{lab}]" for lab in self.labs]

    def lab_parameters(self, sds: Array, slopes: Array, spread: float) -> list[Parameter]:
        """Return the parameters under hierarchical priors, from rough estimates. `spread` is the readings' SD."""
        centre, pooled = float(np.log(sds).mean()), {"mu": "lab_error_centre", "sigma": "lab_error_spread"}
        logged = Distribution("LogNormal", mu=0.0, sigma=1.0)
        parameters = [
            Parameter(name, logged, float(sd), spread, lower=0.0, parents=pooled)
            for name, sd in zip(self.names("sd"), sds, strict=True)
        ]
        parameters += [
            Parameter(
                pooled["mu"], Distribution("Normal", mu=float(np.log(spread / 3)), sigma=1.0), centre, role="internal"
            ),
            Parameter(pooled["sigma"], Distribution("Gamma", alpha=3.0, beta=6.0), 0.35, lower=0.0, role="internal"),
        ]
        if not self.bias:
            return parameters
        shift = Parameter(
            "", Distribution("Normal", mu=0.0, sigma=1.0), 0.0, spread / 2, parents={"sigma": "shift_sd"}, random=True
        )
        slope = Parameter("", logged, 1.0, lower=0.0, parents={"sigma": "slope_sd"}, random=True)
        return [
            *parameters,
            *(replace(shift, name=name) for name in self.names("shift")),
            *(replace(slope, name=name, start=float(x)) for name, x in zip(self.names("slope"), slopes, strict=True)),
            Parameter("shift_sd", Distribution("Gamma", alpha=2.0, beta=6 / spread), spread / 4, lower=0.0),
            Parameter(
                "slope_sd",
                Distribution("Gamma", alpha=2.0, beta=15.0),
                float(max(0.1, np.log(slopes).std())),
                lower=0.0,
            ),
        ]

    def summarise(self, readings: Readings) -> dict[str, Array]:
        local, reference = np.nan_to_num(readings.raw).T
        lab = np.eye(len(self.labs) - 1)[readings.given["lab"][:, 0]] * readings.present[:, :1]
        return {"local": local, "reference": reference, "reassayed": readings.present[:, 1].astype(float), "lab": lab}

    def settings(self, values: Values, row: Settings) -> dict[str, Tensor]:
        stems = {"sd": "sd", "mean": "shift", "slope": "slope"} if self.bias else {"sd": "sd"}
        return {key: values.vector(self.names(stem)) for key, stem in stems.items()}

    def each_setting(self, values: Values, readings: Readings, cells: Array) -> dict[str, Tensor]:
        return {key: own[readings.given["lab"][cells]] for key, own in self.settings(values, {}).items()}

    def normal_summary(self, row: Settings, settings: Settings) -> NormalSummary:
        local, reference, lab, again = row["local"], row["reference"], row["lab"].T, row["reassayed"]
        sd, slope = settings["sd"], settings.get("slope")
        precisions = 1 / pt.sqr(sd) if slope is None else pt.sqr(slope / sd)
        if slope is not None:
            offset = settings["mean"] / slope
            local = local * weighted(1 / slope[:-1], lab) - weighted(offset[:-1], lab)
            reference = reference / slope[-1] - offset[-1]
        first, second, constants = weighted(precisions[:-1], lab), again * precisions[-1], -pt.log(sd) - HALF_LOG_TWO_PI
        precision, gap = first + second, reference - local
        move = gap * second / (precision + 1e-100)
        constant = weighted(constants[:-1], lab) + again * constants[-1] - 0.5 * first * gap * move
        return NormalSummary(local + move, precision, constant)
