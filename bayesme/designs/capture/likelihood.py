"""Each animal's log-likelihood given that it was seen, with its true covariates integrated out.

Arrays end in (cells, animals), where a cell is an occasion, or all the occasions that have one capture probability.
The log odds depends on the true covariates through one number, the *index*: the covariate itself if there is one,
and else their weighted sum. That is normal within each mixture component, so every integral is in one dimension.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.blocks import Values
from bayesme.base.graphs.drawing import draw_node
from bayesme.base.graphs.tensors import HALF_LOG_TWO_PI, linear_predictor, log_normal, log_sum, stop_gradient, weighted
from bayesme.components.families import mixture
from bayesme.formula import features
from bayesme.integration.peaks import find_peak
from bayesme.integration.quadrature import Noise, Rule

# The likelihood is divided by the chance of being seen, so a chance lost to rounding would make a peak of any height.
_LEAST_SEEN = 1e-11


@dataclass(frozen=True)
class Structure:
    """All that shapes the graph."""

    coefficients: tuple[str, ...]
    time: tuple[str, ...]
    behaviour: bool
    features: tuple[str, ...]
    linear: bool
    latent: tuple[str, ...]
    exact: tuple[str, ...]
    """The columns on which the true covariates are regressed, after the intercept."""
    mixed: bool
    """The first true covariate is a mixture."""
    by_occasion: bool
    """The formula has covariates of the occasion."""

    def mean_names(self, j: int) -> list[str]:
        name = self.latent[j]
        return [
            f"true_intercept[{name}]",
            *(f"true_slope[{name}, {other}]" for other in [*self.exact, *self.latent[:j]]),
        ]


class Population:
    """The true covariates as a multivariate normal, each regressed on those before it, which readings can update."""

    def __init__(
        self, structure: Structure, values: Values, inputs: Mapping[str, Tensor], noise: Noise | None = None
    ) -> None:
        self.structure, self._values, self._inputs = structure, values, inputs
        self.parts = linear_predictor(values.vector(structure.coefficients), inputs["design"])
        self._embedded = inputs["embedded"].dimshuffle(1, 2, 0)
        if not structure.by_occasion:
            self.parts, self._embedded = self.parts[:, 0][:, None], self._embedded[0][None]
        self.means: list[Tensor] = []
        self.covariance: list[list[Tensor]] = []
        self.draw: list[Tensor] = []
        """With `noise`, a draw's distances from the means, which is updated with them."""
        self.log_weight: Tensor = 0.0
        for j, name in enumerate(structure.latent):
            names, count = structure.mean_names(j), 1 + len(structure.exact)
            mean, sd = weighted(values.vector(names[:count]), inputs["covariates"])[None], values[f"true_sd[{name}]"]
            if structure.mixed and not j:
                shift, sd, self.log_weight = mixture.components(
                    {key: values[f"true_{key}[{name}]"] for key in mixture.KEYS}, 1
                )
                mean = mean + shift
            links = [values[link] for link in names[count:]]
            row = [_dot(links, column) for column in self.covariance]
            self.covariance = [[*old, new] for old, new in zip(self.covariance, row, strict=True)] + [
                [*row, _dot(links, row) + pt.sqr(sd)]
            ]
            self.means.append(mean + _dot(links, self.means))
            self.draw += [] if noise is None else [_dot(links, self.draw) + sd * noise.normal()]

    def observe(self, noise: Noise | None = None) -> None:
        """Condition on the readings, and add their log density to `log_weight`."""
        for j, name in enumerate(self.structure.latent):
            row = {
                key: self._inputs[f"{key}{j}"] for key in ("read", "reading", "noise", "freedom", "squares", "constant")
            }
            error_sd = self._values[f"error_sd[{name}]"] if f"error_sd[{name}]" in self._values else np.float64(1)
            # The last term keeps the gradient finite after an exact reading.
            error = pt.sqr(error_sd) * row["noise"] + 1e-12 * self.covariance[j][j]
            spread, gap = self.covariance[j][j] + error, row["reading"] - self.means[j]
            scatter = (
                row["constant"]
                - row["freedom"] * (pt.log(error_sd) + HALF_LOG_TWO_PI)
                - row["squares"] / (2 * pt.sqr(error_sd))
            )
            self.log_weight = self.log_weight + row["read"] * log_normal(gap, 0.0, pt.sqrt(spread)) + scatter
            gains = [own[j] * row["read"] / spread for own in self.covariance]
            self.means = [mean + gain * gap for mean, gain in zip(self.means, gains, strict=True)]
            if noise is not None:
                missed = self.draw[j] + pt.sqrt(error) * noise.normal()
                self.draw = [own - gain * missed for own, gain in zip(self.draw, gains, strict=True)]
            self.covariance = [
                [c - gain * d for c, d in zip(own, self.covariance[j], strict=True)]
                for own, gain in zip(self.covariance, gains, strict=True)
            ]

    @property
    def loadings(self) -> list[Tensor]:
        count = len(self.means)
        return [1.0] if count == 1 else [self.parts[j + 1][0][None] for j in range(count)]

    @property
    def index(self) -> tuple[Tensor, Tensor]:
        """Its mean and SD."""
        variance = _dot(self.loadings, [_dot(self.loadings, row) for row in self.covariance])
        return _dot(self.loadings, self.means), pt.sqrt(pt.abs(variance) + 1e-200)

    def log_odds(self, index: Tensor = 0.0) -> Tensor:
        """Of a first capture."""
        structure, total = self.structure, self.parts[0]
        if structure.time:
            total = total + (self._values.vector(structure.time)[None, :] @ self._inputs["time"])[0][:, None]
        if len(structure.latent) != 1:
            return total + index
        if not structure.linear:
            index = pt.clip(index, self._inputs["limits"][0], self._inputs["limits"][1])
        shapes = (features.evaluate(feature, [index], self._embedded, pt) for feature in structure.features[1:])
        return sum((self.parts[f + 1] * shape for f, shape in enumerate(shapes)), total)

    def _with_behaviour(self, log_odds: Tensor) -> Tensor:
        return log_odds + self._values["behaviour"] * self._inputs["marked"].T if self.structure.behaviour else log_odds

    def log_history(self, index: Tensor = 0.0) -> Tensor:
        log_odds = self._with_behaviour(self.log_odds(index))
        return (self._inputs["caught"].T * log_odds - self._inputs["trials"].T * pt.softplus(log_odds)).sum(
            axis=-2, keepdims=True
        )

    def nodes(self, rule: str, noise: Noise | None = None) -> tuple[Tensor, Tensor]:
        """Values of the index, and log weights that sum to the density of the readings and the history."""
        mean, sd = self.index
        centre, width = pt.zeros_like(mean), 1.0
        if self.structure.linear:
            gain = sd * (self.parts[1] if len(self.means) == 1 else 1)

            def history(point: Tensor, first: bool) -> tuple[Tensor, Tensor, Tensor]:
                chance = pt.sigmoid(self._with_behaviour(self.log_odds(mean + sd * point)))
                expected = self._inputs["trials"].T * chance
                terms = gain * (self._inputs["caught"].T - expected), pt.sqr(gain) * expected * (1 - chance)
                return (
                    terms[0].sum(axis=-2, keepdims=True),
                    terms[1].sum(axis=-2, keepdims=True),
                    2 / pt.abs(gain).max(axis=-2, keepdims=True).clip(0.1, 1e9),
                )

            centre, width = find_peak(centre, lambda point: (-point, 1.0), history, steps=2)
        points, log_weights = Rule(self._inputs[rule], mean.ndim - 1, noise).around(centre, width)
        index = mean + sd * points
        return index, log_weights + log_normal(points, 0.0, 1.0) + self.log_weight + self.log_history(index)

    def _hazard(self, index: Tensor) -> Tensor:
        """Minus the log chance of never being caught."""
        return self._inputs["repeats"] * pt.softplus(self.log_odds(index)).sum(axis=-2, keepdims=True)

    def log_seen(self) -> Tensor:
        """Of being caught at all. Ask before `observe`."""
        index, log_weights = 0.0, 0.0
        if self.means:
            mean, sd = self.index
            centre = 0.0
            if self.structure.linear:
                # Where few are seen, they are those far out in the catchable tail.
                gain = (sd * (self.parts[1] if len(self.means) == 1 else 1)).mean(axis=-2, keepdims=True)
                odds = log_sum(pt.moveaxis(self.log_odds(mean), -2, 0), 1)[..., None, :]
                shortfall = pt.maximum(-odds - pt.log(self._inputs["repeats"]), 0)
                centre = stop_gradient(gain * pt.minimum(1, shortfall / (pt.sqr(gain) + 1)))
            points, log_weights = Rule(self._inputs["wide"], mean.ndim - 1).around(centre, np.float64(1))
            index, log_weights = mean + sd * points, log_weights + log_normal(points, 0.0, 1.0) + self.log_weight
        chances = pt.exp(log_weights) * -pt.expm1(-self._hazard(index))
        return pt.log(chances.sum(axis=tuple(range(chances.ndim - 1))) + _LEAST_SEEN)


def _dot(weights: list[Tensor], terms: list[Tensor]) -> Tensor:
    return sum((weight * term for weight, term in zip(weights, terms, strict=True)), np.float64(0))


@dataclass(frozen=True)
class LogSeen:
    structure: Structure

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        return Population(self.structure, values, inputs).log_seen()


@dataclass(frozen=True)
class AnimalLogLikelihood:
    structure: Structure
    few_kinds: bool
    """The animals share a few sets of exact covariates, and the chance of being seen is computed once for each."""

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        population = Population(self.structure, values, inputs)
        if self.few_kinds:
            kinds = {key: inputs[f"kind_{key}"] for key in ("design", "embedded", "covariates")}
            seen = weighted(Population(self.structure, values, {**inputs, **kinds}).log_seen(), inputs["kind"])
        else:
            seen = population.log_seen()
        if not self.structure.latent:
            return population.log_history()[0] - seen
        population.observe()
        return log_sum(population.nodes("line")[1]) - seen


@dataclass(frozen=True)
class TrueCovariates:
    """Gives (covariates, animals): the index is drawn first, and the covariates given it are normal."""

    structure: Structure

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        noise = Noise(inputs)
        population = Population(self.structure, values, inputs, noise)
        population.observe(noise)
        index, log_weights = population.nodes("shifted", noise)
        true, loadings = [index], population.loadings
        if len(loadings) > 1:
            mean, sd = population.index
            left = (index - mean - _dot(loadings, population.draw)) / pt.sqr(sd)
            true = [
                m + d + _dot(loadings, row) * left
                for m, d, row in zip(population.means, population.draw, population.covariance, strict=True)
            ]
        return pt.stack(draw_node(log_weights, true, noise.uniform()))


@dataclass(frozen=True)
class CaptureProbability:
    """At known true values, which "design" holds already; the mean over the occasions."""

    structure: Structure
    marked: bool

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        log_odds = Population(self.structure, values, inputs).log_odds() + (values["behaviour"] if self.marked else 0)
        return pt.sigmoid(log_odds).mean(axis=0)
