"""The shape of the true values in a linear mixed model, fitted when a prediction first needs it.

Such a model is fitted with normal true values, which gives the same estimates tens of times sooner. But each row's own
true value, and so its prediction, does depend on the shape. A mixture has the same mean and SD as the normal, so only
its `skew` and `tails` are still to be found.
"""

import numpy as np

from bayesme.base.arrays import Array
from bayesme.base.progress import stage
from bayesme.building.model import BuiltModel
from bayesme.inference.density import LogDensity
from bayesme.inference.optimisation.modes import first_mode
from bayesme.resolve.choosing.distributions import with_late_shapes


def fit_late_shape(model: BuiltModel, draws: Array, seed: int) -> tuple[BuiltModel, Array] | None:
    """Return the model with any shapes that were left out, and `draws` with their parameters; or None if it has none.

    Those are drawn from the normal approximation to their posterior, with all else at its median.
    """
    shaped = with_late_shapes(model)
    if shaped is None:
        return None
    known = shaped.space.positions(model.space.names)
    medians = dict(zip(model.space.names, np.median(draws, axis=0), strict=True))
    space = shaped.space.fixing(medians)
    with stage("Fitting the true values' shape"):
        mode = first_mode(LogDensity(space, shaped.distinct.log_likelihood(0)))
    noise = np.random.default_rng(seed).standard_normal((len(draws), space.size))
    extended, _ = space.constrain(mode.position + noise @ mode.basis.T)
    extended[:, known] = draws
    return shaped, extended
