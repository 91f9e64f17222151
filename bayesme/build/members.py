"""The joint model of a value that was read only in pools, whether it is a study's outcome or its exposure."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning
from bayesme.base.parameters.defaults import log_ratio_parameters
from bayesme.base.parameters.space import Parameter, ParameterSpace
from bayesme.build.group_effects import GroupEffects
from bayesme.build.rough.pools import Moments, estimate_moments
from bayesme.engine.model import JointModel
from bayesme.engine.rows import PoolExtent, Rows
from bayesme.engine.structure import Outcome, Structure
from bayesme.formula.covariates import Covariates
from bayesme.model.families.family import Continuous
from bayesme.model.measurement.pool_assay import PoolAssay
from bayesme.model.measurement.readings import Readings
from bayesme.model.structure.grouping import Grouping
from bayesme.model.structure.terms import Terms
from bayesme.resolve.priors import pools as defaults
from bayesme.resolve.reading.assays import drift_warnings
from bayesme.resolve.reading.pools import Pools


@dataclass(frozen=True)
class Members:
    """A regression of each person's value, and the assays of their pools."""

    family: Continuous
    pools: Pools
    assay: PoolAssay
    readings: Readings
    names: tuple[str, ...]
    columns: Array
    """(people, columns and the offset)."""
    intercept: int | None
    spread: Covariates | None = None
    """The columns of the log of the scale."""
    spread_names: tuple[str, ...] = ()
    is_exposure: bool = False
    groups: GroupEffects | None = None

    @cached_property
    def outcome(self) -> Outcome:
        name = self.readings.name
        exposure = name if self.is_exposure else None
        return Outcome(name, self.family, Terms((self.names,)), self.assay, self.spread_names, exposure=exposure)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """`PoolAssay.summarise`, as a table."""
        return pd.DataFrame(self.assay.summarise(self.readings))

    @cached_property
    def moments(self) -> Moments:
        return estimate_moments(self.family, self.pools, self.columns, self.summary)

    @property
    def as_read(self) -> Array:
        """Each pool's mean reading less any known shift, or failing that its limit."""
        return np.where(self.summary["observed"] > 0, self.summary["reading"], self.summary["limit"])

    def noise(self, values: Mapping[str, float], *, processing: bool = True) -> Array:
        """Return the SD of each pool's reading about its true value. A parameter with no value counts as one."""
        assay_sd = np.where(self.summary["observed"] > 0, self.summary["sd"], self.summary["limit_sd"])
        mixed = (self.pools.size > 1) & self.assay.processing & processing
        return np.hypot(assay_sd * values.get("error_sd", 1), mixed * values.get("processing_sd", 1))

    def parameters(self, priors: Mapping[str, Any]) -> list[Parameter]:
        """Return them with their default priors, having checked that the readings suit the family."""
        family, pools, scale = self.family, self.pools, self.outcome.scale
        defaults.check_readings(family, pools, self.summary, self.noise({}) > 0, self.readings.name)
        found = defaults.member_parameters(
            family, self.names, scale, pools, self.columns, self.moments, priors, self.intercept, self.groups
        )
        if self.spread is not None:
            role = "nuisance" if self.is_exposure else "outcome"
            found += log_ratio_parameters(self.spread_names, self.spread.values, role)
        found += defaults.error_parameter(self.assay, self.readings, self.summary, self.moments)
        return found + ([defaults.processing_parameter(pools, self.moments, priors)] if self.assay.processing else [])

    def joint(self, space: ParameterSpace, weights: Array | None = None, *, alike: bool = False) -> JointModel:
        """With `alike`, no pool gets a rule of its own, which leaves fewer graphs to build."""
        noise, sd, surprise = self.noise(_typical(space)), self.moments.pool_sd, self.moments.surprise
        name, pools, groups = self.readings.name, self.pools, self.groups
        data = {"design": self.columns[:, None], "share": pools.share}
        data |= {} if self.spread is None else {"spread": self.spread.centred()}
        rows = Rows(
            pools.people.index,
            data,
            readings={name: self.readings},
            groups=pools.groups,
            pool_extent=PoolExtent(noise, 0 * sd, 0 * surprise) if alike else PoolExtent(noise, sd, surprise),
            factors={} if groups is None else groups.groups,
            weights=weights,
        )
        effects = () if groups is None else groups.effects
        return JointModel(Structure(self.outcome, grouping=Grouping("pool"), effects=effects), rows)

    def warnings(self, space: ParameterSpace) -> list[BayesmeWarning]:
        """Return what the assays themselves give reason to doubt."""
        return [
            *defaults.too_noisy(self.noise(_typical(space), processing=False), self.moments),
            *defaults.piled_up(self.pools, self.readings.name),
            *drift_warnings(self.readings),
        ]


def _typical(space: ParameterSpace) -> dict[str, float]:
    return {parameter.name: parameter.start for parameter in space.parameters}
