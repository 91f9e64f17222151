"""A model's parameters: their priors, and the unconstrained coordinates in which they are searched."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.blocks import Block, PerUnit, Values
from bayesme.base.linear import qr_triangle
from bayesme.base.parameters import distributions
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.transform import Transform, constrain
from bayesme.base.threads import in_threads


@dataclass(frozen=True)
class Reparameterisation:
    """Search the posterior in a combination of parameters that the data determine better than this one alone.

    The quantity that is searched in place of the parameter's value is

        mean(shift_by) + geometric_mean(scale_by) * value

    where `shift_by` and `scale_by` name other parameters. With no `shift_by` the first term is zero. Those in
    `scale_by` must be positive, and there must be at least one.
    """

    shift_by: Sequence[str]
    scale_by: Sequence[str]

    def keeps(self, support: tuple[float, float]) -> bool:
        """Return whether no shift or scale of this kind can move a value out of this range."""
        if support == (0, np.inf):
            return not self.shift_by
        return support == (-np.inf, np.inf)


@dataclass(frozen=True)
class Parameter:
    """One number in a model, on the user's scale."""

    name: str
    prior: Distribution | None
    """None for a parameter that is fixed at `start`."""
    start: float
    scale: float = 1.0
    """The size of a large change. Bounded parameters move on a log or logit scale instead."""
    lower: float = -np.inf
    upper: float = np.inf
    role: str = "nuisance"
    """"coefficient", "outcome" (such as sigma), "nuisance", or "internal" (left out of summaries)."""
    centring: Mapping[str, float] = field(default_factory=dict)
    """For an intercept, the mean of each slope's column. Its default prior is for the value at those means."""
    from_user: bool = False
    prior_only: bool = False
    """The study design holds no information on it, so maximum likelihood refuses it."""
    parents: Mapping[str, str] = field(default_factory=dict)
    """Under a Normal or LogNormal prior, the parameters that stand for its "mu" or "sigma"."""
    random: bool = False
    """It is a random effect: its prior is part of the model, so maximum likelihood keeps it."""
    guess: tuple[float, ...] = ()
    """Where the likelihood may have many modes: a rough estimate, then its loadings on shared standard normals."""
    reparameterisation: Reparameterisation | None = None
    predictor: str = ""
    """For a slope, a name shared by the slopes of its linear predictor."""
    column: tuple[float, ...] = ()
    """For a slope, its centred column at unit length, in an orthonormal basis of its linear predictor's columns.

    The slopes are searched along that basis.
    """
    may_end_at_bound: bool = False
    """A maximum at a bound is a simpler model, as when groups do not differ, and no sign of trouble."""

    @cached_property
    def support(self) -> tuple[float, float]:
        """The range that both the model and the prior allow."""
        if self.prior is None or not self.from_user:
            return self.lower, self.upper
        lower, upper = distributions.support_of(self.prior)
        return max(lower, self.lower), min(upper, self.upper)

    def fixed(self, value: float) -> "Parameter":
        return replace(self, prior=None, start=float(value), parents={}, random=False)


def parent_names(parameters: Sequence[Parameter]) -> tuple[str, ...]:
    """Return the names of the hyperparameters in these parameters' priors, each once."""
    return tuple(dict.fromkeys(name for parameter in parameters for name in parameter.parents.values()))


@dataclass(frozen=True)
class _LogPrior:
    """The log prior of each free parameter. The inputs are those that `ParameterSpace.prior_terms` makes."""

    groups: tuple[tuple[str, tuple[str, ...], int], ...]
    """Each distribution's name, its keywords, and the number of parameters that have it."""

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        arguments = (values.all[None, :] @ inputs["arguments"])[0]
        terms = []
        first = 0
        for group, (name, keys, count) in enumerate(self.groups):
            settings = {key: inputs[f"{group}_{key}"] for key in keys}
            for key in keys:
                if f"{group}_{key}_from" in inputs:
                    settings[key] = settings[key] + (values.all[None, :] @ inputs[f"{group}_{key}_from"])[0]
            terms.append(distributions.log_density(name, settings, arguments[first : first + count]))
            first += count
        return pt.concatenate(terms)


def _placement(parameter: Parameter) -> tuple[float, float, float]:
    """Return the origin, stretch and shift that put position zero at a parameter's start. See `transform.py`.

    A start that is outside the support gives way to a point inside it.
    """
    lower, upper = parameter.support
    start = parameter.start
    inside = lower < start < upper
    if np.isfinite(lower) and np.isfinite(upper):
        log_odds = np.log((start - lower) / (upper - start)) if inside else 0.0
        return lower, upper - lower, log_odds
    if np.isfinite(lower):
        return lower, start - lower if inside else parameter.scale / 4, 0.0
    if np.isfinite(upper):
        return upper, start - upper if inside else -parameter.scale / 4, 0.0
    return start, parameter.scale, 0.0


class ParameterSpace:
    """All of a model's parameters. Position zero is their start, and a step of one is a large change."""

    def __init__(self, parameters: Sequence[Parameter], reshaping: Transform | None = None) -> None:
        self.parameters = tuple(parameters)
        self.names = tuple(parameter.name for parameter in parameters)
        self.free = tuple(parameter for parameter in parameters if parameter.prior is not None)
        self.size = len(self.free)
        self.parents = parent_names(parameters)
        self._reshaping = reshaping or {}

    def __getitem__(self, name: str) -> Parameter:
        return self.parameters[self.names.index(name)]

    @property
    def starts(self) -> Array:
        return np.array([parameter.start for parameter in self.parameters])

    def positions(self, names: Sequence[str]) -> list[int]:
        return [self.names.index(name) for name in names]

    def _columns(self, free: Iterable[int]) -> list[int]:
        """Return where some of the free parameters stand among all the parameters."""
        return self.positions([self.free[i].name for i in free])

    def fixing(self, values: Mapping[str, float]) -> "ParameterSpace":
        parameters = [
            parameter.fixed(values[parameter.name]) if parameter.name in values else parameter
            for parameter in self.parameters
        ]
        return ParameterSpace(parameters)

    def starting_at(self, values: Array) -> "ParameterSpace":
        pairs = zip(self.parameters, values, strict=True)
        return ParameterSpace([replace(parameter, start=float(value)) for parameter, value in pairs])

    def without_priors(self) -> "ParameterSpace":
        """Return the space with the ranges that the model alone allows, and no parents but those of random effects."""
        parameters = []
        for parameter in self.parameters:
            parents = parameter.parents if parameter.random else {}
            parameters.append(replace(parameter, from_user=False, parents=parents, reparameterisation=None))
        space = ParameterSpace(parameters)
        return space.fixing({name: self[name].start for name in self.parents if name not in space.parents})

    def reshaped(self, numbers: Transform) -> "ParameterSpace":
        """Return the same parameters in other positions, with these numbers for the optional stages of `transform`."""
        return ParameterSpace(self.parameters, {**self._reshaping, **numbers})

    def shortened(self, mode: Array) -> "ParameterSpace":
        """Return the space with short tails toward the bounds where the prior leaves long ones. `mode` stays put."""
        steps = np.eye(self.size)
        plain = ParameterSpace(self.parameters).transform
        far = [constrain(mode + side * distance * steps, plain)[0] for side in (-1, 1) for distance in (7, 8)]
        with np.errstate(all="ignore"):
            # Each parameter's log prior when it alone is moved, as (side, distance, parameter).
            log_priors = np.diagonal(self.log_prior(np.vstack(far)).reshape(2, 2, self.size, -1), axis1=2, axis2=3)
            is_long = log_priors[:, 0] - log_priors[:, 1] < 2.5
        # A parameter with one bound nears it as its position falls; only one with two has a bound on the other side.
        has_bound = np.array([self.transform["bounded"], self.transform["two_sided"]])
        has_no_parents = [not parameter.parents for parameter in self.free]
        tails = has_bound * has_no_parents * is_long
        return self.reshaped({"mode": mode, "tails": tails})

    def _prior_setting(self, parameters: Sequence[Parameter], key: str) -> tuple[Array, Array]:
        """Return `constants` and `weights`, such that the `key` of these priors is constants + values @ weights."""
        constants = np.zeros(len(parameters))
        weights = np.zeros((len(self.names), len(parameters)))
        for i, parameter in enumerate(parameters):
            if key in parameter.parents:
                weights[:, i] = [name == parameter.parents[key] for name in self.names]
            elif parameter.prior is not None:
                constants[i] = parameter.prior.parameters[key]
        return constants, weights

    @cached_property
    def ancestry(self) -> dict[str, Array]:
        """The numbers that `effect_priors` needs. A lognormal's position is its log, so every one is normal."""
        effects = [parameter for parameter in self.free if parameter.parents]
        origin = np.array([np.log(effect.start) if effect.lower == 0 else effect.start for effect in effects])
        scale = np.array([1.0 if effect.lower == 0 else effect.scale for effect in effects])
        mu, mu_from = self._prior_setting(effects, "mu")
        sigma, sigma_from = self._prior_setting(effects, "sigma")
        numbers = {"mu": mu - origin, "mu_from": mu_from, "sigma": sigma, "sigma_from": sigma_from}
        return {name: array / scale for name, array in numbers.items()}

    def centring(self, parameter: Parameter) -> Array:
        """Return the weights that turn all values into this parameter's value at its covariates' means."""
        weights = {**parameter.centring, parameter.name: 1.0}
        return np.array([weights.get(name, 0.0) for name in self.names])

    @cached_property
    def transform(self) -> Transform:
        """The numbers that `constrain` needs, which `transform.py` describes."""
        origin = self.starts
        stretch = np.zeros((self.size, len(origin)))
        shift, bounded, two_sided = np.zeros((3, self.size))
        for i, parameter in enumerate(self.free):
            j = self.names.index(parameter.name)
            origin[j], stretch[i, j], shift[i] = _placement(parameter)
            finite_ends = np.isfinite(parameter.support)
            bounded[i] = finite_ends.any()
            two_sided[i] = finite_ends.all()
        self._orthogonalise_slopes(stretch, bounded)
        self._centre_intercepts(origin, stretch, bounded)
        return {
            "origin": origin,
            "stretch": stretch,
            "shift": shift,
            "bounded": bounded,
            "two_sided": two_sided,
            **self._reparameterisation_weights(),
            **self._reshaping,
        }

    def _orthogonalise_slopes(self, stretch: Array, bounded: Array) -> None:
        """Change `stretch` so that each linear predictor's unbounded slopes move along orthogonal columns."""
        predictors = np.where(bounded, "", [parameter.predictor for parameter in self.free])
        for predictor in set(predictors) - {""}:
            slopes = np.flatnonzero(predictors == predictor)
            triangle = qr_triangle(np.array([self.free[i].column for i in slopes]).T)
            stretch[slopes] = np.linalg.inv(triangle).T @ stretch[slopes]

    def _centre_intercepts(self, origin: Array, stretch: Array, bounded: Array) -> None:
        """Change both arrays so that an intercept moves with its slopes, and the fit at the means stays put."""
        starts = self.starts
        for parameter, is_bounded in zip(self.free, bounded, strict=True):
            if parameter.centring and not is_bounded:
                j = self.names.index(parameter.name)
                means = self.centring(parameter)
                means[j] = 0
                origin[j] -= (origin - starts) @ means
                stretch[:, j] -= stretch @ means

    def _reparameterisation_weights(self) -> dict[str, Array]:
        """Return the matrices whose column j averages the values that shift parameter j, and the logs that scale it."""
        shift_by, scale_by = np.zeros((2, len(self.names), len(self.names)))
        for parameter in self.free:
            change = parameter.reparameterisation
            if change is None or not change.keeps(parameter.support):
                continue
            j = self.names.index(parameter.name)
            if change.shift_by:
                shift_by[self.positions(change.shift_by), j] = 1 / len(change.shift_by)
            scale_by[self.positions(change.scale_by), j] = 1 / len(change.scale_by)
        return {"shift_by": shift_by, "scale_by": scale_by} if scale_by.any() else {}

    def constrain(self, positions: Array) -> tuple[Array, Array]:
        """Return all parameters' values at rows of positions, and the log Jacobian up to a constant."""

        def work(rows: Array) -> tuple[Array, Array]:
            with np.errstate(all="ignore"):
                return constrain(rows, self.transform)

        if "picked" not in self._reshaping:
            return work(positions)
        # Removing a funnel takes a matrix for each row.
        batches = np.array_split(positions, 1 + len(positions) // 256)
        values, log_jacobians = zip(*in_threads(work, batches), strict=True)
        return np.vstack(values), np.concatenate(log_jacobians)

    def guesses(self) -> tuple[Array, Array] | None:
        """Return a centre and a Cholesky factor for the positions at which to look for modes, if there may be many."""
        guessed = [i for i, parameter in enumerate(self.free) if parameter.guess and not self.transform["bounded"][i]]
        if not guessed:
            return None
        columns = self._columns(guessed)
        # Each row is an estimate and then its loadings: first as values, then as positions.
        as_values = np.array([self.free[i].guess for i in guessed])
        at_zero, _ = self.constrain(np.zeros((1, self.size)))
        as_values[:, 0] -= at_zero[0, columns]
        as_positions = np.linalg.solve(self.transform["stretch"][np.ix_(guessed, columns)].T, as_values)
        centre = np.zeros(self.size)
        centre[guessed] = as_positions[:, 0]
        cholesky = np.eye(self.size) / 2
        cholesky[np.ix_(guessed, guessed)] = np.linalg.qr(as_positions[:, 1:].T, mode="r").T
        return centre, cholesky

    def mirrored(self, position: Array) -> Array:
        """Return the position with the sign of each of the outcome's unbounded slopes reversed."""
        slopes = [
            i
            for i, parameter in enumerate(self.free)
            if parameter.role == "coefficient" and not parameter.centring and not np.isfinite(parameter.support).any()
        ]
        stretch = self.transform["stretch"][np.ix_(slopes, self._columns(slopes))]
        starts = [self.free[i].start for i in slopes]
        result = position.copy()
        result[slopes] = -position[slopes] - 2 * np.linalg.solve(stretch.T, starts)
        return result

    def _prior_argument(self, parameter: Parameter) -> Array:
        """Return the weights that turn all values into what a prior is for. A user's is for the parameter itself."""
        if parameter.from_user:
            parameter = replace(parameter, centring={})
        return self.centring(parameter)

    def prior_terms(self, chosen: Sequence[int]) -> PerUnit:
        """Return the log priors of some free parameters, as the units of one block.

        That block cannot be cut into pieces, so all its inputs are constants.
        """
        groups: dict[tuple[str, tuple[str, ...]], list[int]] = {}
        for i in chosen:
            prior = self.free[i].prior
            assert prior is not None
            groups.setdefault((prior.distribution, tuple(prior.parameters)), []).append(i)
        order = [i for members in groups.values() for i in members]
        constants = {"arguments": np.array([self._prior_argument(self.free[i]) for i in order]).T}
        for group, ((_, keys), members) in enumerate(groups.items()):
            for key in keys:
                setting, weights = self._prior_setting([self.free[i] for i in members], key)
                constants[f"{group}_{key}"] = setting
                if weights.any():
                    constants[f"{group}_{key}_from"] = weights
        expression = _LogPrior(tuple((name, keys, len(members)) for (name, keys), members in groups.items()))
        return PerUnit(self.names, [Block(expression, np.searchsorted(chosen, order), {}, constants)])

    @cached_property
    def log_prior(self) -> PerUnit:
        """The log prior, which for rows of all values gives an array of (draws, free parameters)."""
        return self.prior_terms(range(self.size))

    def _draw_effect(self, parameter: Parameter, draws: Array, rng: np.random.Generator) -> Array:
        """Draw a parameter from its normal or lognormal prior, given each draw of its parents."""
        mu, mu_from = self._prior_setting([parameter], "mu")
        sigma, sigma_from = self._prior_setting([parameter], "sigma")
        normal = rng.normal((mu + draws @ mu_from)[:, 0], (sigma + draws @ sigma_from)[:, 0])
        return np.exp(normal) if parameter.lower == 0 else normal

    def draw_prior(self, count: int, rng: np.random.Generator) -> Array:
        """Return independent draws of all parameters from their priors, as (draws, parameters)."""
        draws = np.tile(self.starts, (count, 1))
        for parameter in self.free:
            if not parameter.parents:
                draws[:, self.names.index(parameter.name)] = draw_within(parameter, count, rng)
        for parameter in self.free:
            if parameter.parents:
                draws[:, self.names.index(parameter.name)] = self._draw_effect(parameter, draws, rng)
        # An intercept's default prior is for the value at the covariates' means, so the slopes' part is taken off.
        for parameter in self.free:
            if parameter.centring and not parameter.from_user:
                j = self.names.index(parameter.name)
                draws[:, j] -= draws @ self.centring(parameter) - draws[:, j]
        return draws


def draw_within(parameter: Parameter, count: int, rng: np.random.Generator) -> Array:
    """Draw from a parameter's prior, cut to its range. Raise NotImplementedError if there are no draws to be had."""
    assert parameter.prior is not None
    for surplus in (2, 50, 2000):
        try:
            values = distributions.draw(
                parameter.prior.distribution, parameter.prior.parameters, (surplus * count,), rng
            )
        except NotImplementedError:
            break
        values = values[(parameter.lower < values) & (values < parameter.upper)]
        if len(values) >= count:
            return values[:count]
    raise NotImplementedError(
        f"The prior of {parameter.name}, {parameter.prior}, is improper or has almost no mass between "
        f"{parameter.lower:g} and {parameter.upper:g}"
    )
