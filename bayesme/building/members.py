"""The joint model of a value that was read only in pools, whether it is a study's outcome or its exposure."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesme.base.arguments import choose
from bayesme.base.arrays import Array
from bayesme.base.parameters.space import ParameterSpace
from bayesme.building.group_effects import GroupEffects
from bayesme.building.rough.pools import PoolMoments, estimate_moments
from bayesme.building.rough.residuals import MOST_UNCERTAIN_IF_EXACT
from bayesme.building.units.pools import Pools
from bayesme.engine.model import JointModel
from bayesme.engine.rows import PoolExtent, Rows
from bayesme.engine.structure import Outcome, Structure
from bayesme.formula.covariates import Covariates
from bayesme.model.families.catalogue import FAMILIES
from bayesme.model.families.family import Continuous, Family
from bayesme.model.families.gamma import Gamma, GammaInverseLink
from bayesme.model.families.normal import LogNormal, Normal
from bayesme.model.measurement.pool_assay import PoolAssay
from bayesme.model.measurement.readings import Readings
from bayesme.model.structure.grouping import Grouping
from bayesme.model.structure.terms import Terms


@dataclass(frozen=True)
class PooledValue:
    """A regression of each person's value, and the assays of their pools."""

    family: Continuous
    pools: Pools
    assay: PoolAssay
    readings: Readings
    names: tuple[str, ...]
    columns: Array
    """(people, columns and the offset)."""
    intercept: int | None
    """The position of the intercept among the columns."""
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
        """A table with a row for each pool, from `PoolAssay.summarise`."""
        return pd.DataFrame(self.assay.summarise(self.readings))

    @cached_property
    def moments(self) -> PoolMoments:
        return estimate_moments(self.family, self.pools, self.columns, self.summary)

    @property
    def as_read(self) -> Array:
        return pools_as_read(self.assay, self.readings)

    def noise(self, values: Mapping[str, float], *, processing: bool = True) -> Array:
        """Return the SD of each pool's reading about its true value. A parameter with no value counts as one."""
        summary = self.summary
        assay_sd = np.where(summary["observed"] > 0, summary["sd"], summary["limit_sd"]) * values.get("error_sd", 1)
        processing_sd = values.get("processing_sd", 1) if processing and self.assay.processing else 0.0
        return np.hypot(assay_sd, np.where(self.pools.size > 1, processing_sd, 0.0))

    def is_all_but_exact(self, space: ParameterSpace) -> bool:
        error_variance = np.mean(self.noise(typical_values(space)) ** 2)
        return bool(error_variance < MOST_UNCERTAIN_IF_EXACT * np.mean(self.moments.pool_sd**2))

    def joint(
        self, space: ParameterSpace, weights: Array | None = None, *, one_rule_for_all: bool = False
    ) -> JointModel:
        """Return the joint model. With `one_rule_for_all`, there are fewer graphs to build."""
        pools, groups = self.pools, self.groups
        noise = self.noise(typical_values(space))
        if one_rule_for_all:
            extent = PoolExtent(noise, np.zeros(len(noise)), np.zeros(len(noise)))
        else:
            extent = PoolExtent(noise, self.moments.pool_sd, self.moments.surprise)
        inputs = {"design": self.columns[:, None], "share": pools.share}
        if self.spread is not None:
            inputs["spread"] = self.spread.centred()
        rows = Rows(
            pools.people.index,
            inputs,
            readings={self.readings.name: self.readings},
            groups=pools.groups,
            pool_extent=extent,
            factors={} if groups is None else groups.groups,
            weights=weights,
        )
        effects = () if groups is None else groups.effects
        return JointModel(Structure(self.outcome, grouping=Grouping("pool"), effects=effects), rows)


def typical_values(space: ParameterSpace) -> dict[str, float]:
    return {parameter.name: parameter.start for parameter in space.parameters}


def pools_as_read(assay: PoolAssay, readings: Readings) -> Array:
    """Return each pool's mean reading less any known shift, or failing that its limit."""
    summary = assay.summarise(readings)
    return np.where(summary["observed"] > 0, summary["reading"], summary["limit"])


MARKERS = {"normal": Normal, "lognormal": LogNormal, "gamma": Gamma}
"""The families of a pooled exposure."""
_FAMILIES = ("gaussian", "lognormal", "student_t", "gamma")


def pool_family(name: str, link: str | None) -> Continuous:
    """Return the family of a pooled outcome, with its default link unless another is given."""
    choose("family", name, (*_FAMILIES, "bernoulli"))
    default = FAMILIES[name]
    by_link: dict[str, type[Family]] = {default.link: default}
    if name == "gamma":
        by_link["inverse"] = GammaInverseLink
    if link is None:
        link = default.link
    choose(f"link for the {name} family:", link, by_link)
    family = by_link[link]()
    assert isinstance(family, Continuous)
    return family
