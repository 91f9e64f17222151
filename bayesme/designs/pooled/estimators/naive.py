"""The family fitted to the pools' readings on their mean covariates, as if each pool were a person."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt

from bayesme.api.fit import Fit
from bayesme.base.arrays import Tensor
from bayesme.base.exceptions import BayesmeWarning, DataWarning
from bayesme.base.graphs.blocks import Block, Values
from bayesme.base.graphs.tensors import linear_predictor
from bayesme.base.linear import check_rank
from bayesme.base.parameters import distributions
from bayesme.base.parameters.space import ParameterSpace
from bayesme.designs.pooled.families import Family, Gamma, Gaussian, LogNormal, StudentT
from bayesme.inference.optimisation.maximum import maximise
from bayesme.inference.refinement import Likelihood
from bayesme.workflow.fits.frequentist import Estimates, FrequentistFit, maximum_cautions, maximum_estimates

if TYPE_CHECKING:
    from bayesme.designs.pooled.model import PooledRegression


@dataclass(frozen=True)
class _Ordinary:
    family: Family
    coefficients: tuple[str, ...]

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        predictor, sigma = linear_predictor(values.vector(self.coefficients), inputs["design"]), values["sigma"]
        if isinstance(self.family, Gamma):
            law = "Gamma", {"alpha": sigma**-2, "beta": sigma**-2 / self.family.mean(predictor, {}, pt)}
        elif isinstance(self.family, StudentT):
            law = "StudentT", {"nu": values["nu"], "mu": predictor, "sigma": sigma}
        else:
            law = "LogNormal" if isinstance(self.family, LogNormal) else "Normal", {"mu": predictor, "sigma": sigma}
        return distributions.log_density(*law, inputs["reading"])


def fit_naive(model: "PooledRegression", seed: int) -> Fit:
    pools, family, names = model._pools, model._family, model._design.names
    readings = pools.assays.groupby("pool")["reading"].mean().to_numpy()
    usable, cautions = (readings > 0) | (not family.positive), list[BayesmeWarning]()
    if not usable.all():
        message = f"'naive' left out {pools.name(~usable)}, whose reading is not positive, as the {family.name} needs."
        cautions.append(DataWarning(message))
    data = {"design": pools.mean(model._columns)[usable], "reading": readings[usable]}
    check_rank(names, data["design"][:, :-1], "pool")
    space = ParameterSpace([p for p in model._space.parameters if p.role in ("coefficient", "outcome")])
    block = Block(_Ordinary(family, tuple(names)), np.arange(usable.sum()), data)
    maximum = maximise(Likelihood(space, lambda level: [block], 0))
    estimates = maximum_estimates(space, maximum, "hessian")
    if isinstance(family, Gaussian) and estimates.names[-1] == "sigma":
        # As least squares reports it.
        freedom = usable.sum() - len(estimates.names) + 1
        inflation = usable.sum() / freedom
        values = np.r_[estimates.values[:-1], estimates.values[-1] * np.sqrt(inflation)]
        found = Estimates.along(estimates.names, values, estimates.factors[0] * np.sqrt(inflation))
        estimates = replace(found, log_likelihood=estimates.log_likelihood, degrees_of_freedom=freedom)
    notes = [
        "The ordinary regression of each pool's mean reading on its mean covariates. sigma is a pool's, not a person's."
    ]
    notes += ["Readings at or below the limit are used as they stand."] * bool(model._assays["censored"].any())
    return FrequentistFit(model, "naive", seed, estimates, notes, cautions + maximum_cautions(maximum))
