"""A model's parameters: their priors, and the unconstrained coordinates in which they are searched."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Array, Tensor
from bayesme.base.graphs.blocks import Block, PerUnit, Values
from bayesme.base.parameters import distributions
from bayesme.base.parameters.distributions import Distribution
from bayesme.base.parameters.transform import constrain
from bayesme.base.threads import in_threads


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
    """That prior is part of the model, so maximum likelihood keeps it."""
    guess: tuple[float, ...] = ()
    """Where the likelihood may have many peaks: a rough estimate, then its loadings on shared standard normals."""
    less: Sequence[str] = ()
    per: Sequence[str] = ()
    """The posterior is searched in (mean of `less`) + (geometric mean of `per`) * this, which the data fix better."""
    predictor: str = ""
    """For a slope, a name shared by the slopes of its linear predictor."""
    column: tuple[float, ...] = ()
    """Its centred column at unit length, in an orthonormal basis of theirs. They are searched along that basis."""
    may_end_at_bound: bool = False
    """A maximum there is a simpler model, as when groups do not differ, and no sign of trouble."""

    @cached_property
    def support(self) -> tuple[float, float]:
        """The range that both the model and the prior allow."""
        if self.prior is None or not self.from_user:
            return self.lower, self.upper
        lower, upper = (
            float(distributions.evaluate(end, self.prior.distribution, self.prior.parameters))
            for end in ("lower", "upper")
        )
        return max(lower, self.lower), min(upper, self.upper)

    def fixed(self, value: float) -> "Parameter":
        return replace(self, prior=None, start=float(value), parents={}, random=False)


@dataclass(frozen=True)
class _LogPrior:
    """Log prior of each free parameter; `groups` gives each distribution's name, keywords and parameter count."""

    groups: tuple[tuple[str, tuple[str, ...], int], ...]

    def __call__(self, values: Values, inputs: Mapping[str, Tensor]) -> Tensor:
        arguments = (values.all[None, :] @ inputs["arguments"])[0]
        terms, first = [], 0
        for i, (name, keys, count) in enumerate(self.groups):
            settings = {key: inputs[f"{i}_{key}"] for key in keys}
            for key in (key for key in keys if f"{i}_{key}_from" in inputs):
                settings[key] = settings[key] + (values.all[None, :] @ inputs[f"{i}_{key}_from"])[0]
            terms.append(distributions.log_density(name, settings, arguments[first : first + count]))
            first += count
        return pt.concatenate(terms)


class ParameterSpace:
    """All of a model's parameters. Position zero is their start, and a step of one is a large change."""

    def __init__(self, parameters: Sequence[Parameter], reshaping: Mapping[str, Array] | None = None) -> None:
        self.parameters, self._reshaping = tuple(parameters), reshaping or {}
        self.names = tuple(parameter.name for parameter in parameters)
        self.free = tuple(parameter for parameter in parameters if parameter.prior is not None)
        self.size = len(self.free)
        self.parents = tuple(dict.fromkeys(name for parameter in parameters for name in parameter.parents.values()))

    def __getitem__(self, name: str) -> Parameter:
        return self.parameters[self.names.index(name)]

    @property
    def starts(self) -> Array:
        return np.array([parameter.start for parameter in self.parameters])

    def positions(self, names: Sequence[str]) -> list[int]:
        return [self.names.index(name) for name in names]

    def fixing(self, values: Mapping[str, float]) -> "ParameterSpace":
        return ParameterSpace([p.fixed(values[p.name]) if p.name in values else p for p in self.parameters])

    def starting_at(self, values: Array) -> "ParameterSpace":
        return ParameterSpace([replace(p, start=float(x)) for p, x in zip(self.parameters, values, strict=True)])

    def without_priors(self) -> "ParameterSpace":
        """The same parameters, with the ranges that the model alone allows, and no parents but of random effects."""
        plain = [
            replace(p, from_user=False, parents=p.parents if p.random else {}, less=(), per=()) for p in self.parameters
        ]
        needless = set(self.parents) - set(ParameterSpace(plain).parents)
        return ParameterSpace(plain).fixing({name: self[name].start for name in needless})

    def shortened(self, mode: Array) -> "ParameterSpace":
        """With short tails toward those bounds where the prior leaves long ones. `mode` stays where it is."""
        own = np.eye(self.size)
        plain = ParameterSpace(self.parameters).transform
        far = [constrain(mode + side * reach * own, plain)[0] for side in (-1, 1) for reach in (7, 8)]
        with np.errstate(all="ignore"):
            heights = np.diagonal(self.log_prior(np.vstack(far)).reshape(2, 2, self.size, -1), axis1=2, axis2=3)
            long = heights[:, 0] - heights[:, 1] < 2.5
        bounds = np.array([self.transform["bounded"], self.transform["two_sided"]]) * [not p.parents for p in self.free]
        return ParameterSpace(self.parameters, {**self._reshaping, "mode": mode, "tails": bounds * long})

    def _inherited(self, parameters: Sequence[Parameter], key: str) -> tuple[Array, Array]:
        """Their priors' `key` is the first of these, plus all values times the second."""
        own = [0.0 if key in p.parents or p.prior is None else p.prior.parameters[key] for p in parameters]
        return np.array(own, float), np.array(
            [[p.parents.get(key) == n for p in parameters] for n in self.names], float
        )

    @cached_property
    def ancestry(self) -> dict[str, Array]:
        """The numbers that `effect_priors` needs. A lognormal's position is its log, so every one is normal."""
        effects = [parameter for parameter in self.free if parameter.parents]
        origin, scale = np.array([(np.log(p.start), 1) if p.lower == 0 else (p.start, p.scale) for p in effects]).T
        (mu, mu_from), (sigma, sigma_from) = (self._inherited(effects, key) for key in ("mu", "sigma"))
        numbers = {"mu": mu - origin, "mu_from": mu_from, "sigma": sigma, "sigma_from": sigma_from}
        return {name: array / scale for name, array in numbers.items()}

    def centring(self, parameter: Parameter) -> Array:
        """Weights that turn all values into this parameter's value at its covariates' means."""
        weights = {**parameter.centring, parameter.name: 1.0}
        return np.array([weights.get(name, 0.0) for name in self.names])

    @cached_property
    def transform(self) -> dict[str, Array]:
        """The numbers that `constrain` needs."""
        origin = np.array([parameter.start for parameter in self.parameters])
        stretch = np.zeros((self.size, len(origin)))
        shift, bounded, two_sided = np.zeros((3, self.size))
        for i, parameter in enumerate(self.free):
            j = self.names.index(parameter.name)
            lower, upper = parameter.support
            bounded[i], two_sided[i] = np.isfinite([lower, upper]).any(), np.isfinite([lower, upper]).all()
            inside = lower < parameter.start < upper
            if two_sided[i]:
                origin[j], stretch[i, j] = lower, upper - lower
                shift[i] = np.log((parameter.start - lower) / (upper - parameter.start)) if inside else 0
            elif bounded[i]:
                origin[j], side = (lower, 1) if np.isfinite(lower) else (upper, -1)
                stretch[i, j] = parameter.start - origin[j] if inside else side * parameter.scale / 4
            else:
                stretch[i, j] = parameter.scale
        predictors = np.where(bounded, "", [parameter.predictor for parameter in self.free])
        for predictor in set(predictors) - {""}:
            own = np.flatnonzero(predictors == predictor)
            triangle = np.linalg.qr(np.array([self.free[i].column for i in own]).T, mode="r")
            stretch[own] = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None]).T @ stretch[own]
        # An intercept moves with its slopes, so that the fitted value at the means stays put.
        starts = np.array([parameter.start for parameter in self.parameters])
        for parameter, is_bounded in zip(self.free, bounded, strict=True):
            if parameter.centring and not is_bounded:
                j, means = self.names.index(parameter.name), self.centring(parameter)
                means[j] = 0
                origin[j] -= (origin - starts) @ means
                stretch[:, j] -= stretch @ means
        return {
            "origin": origin,
            "stretch": stretch,
            "shift": shift,
            "bounded": bounded,
            "two_sided": two_sided,
            **self._units(),
            **self._reshaping,
        }

    def _units(self) -> dict[str, Array]:
        """For `less` and `per`, which must not move a parameter out of its range."""
        less, per = np.zeros((2, len(self.names), len(self.names)))
        for p in (p for p in self.free if p.per and p.support in [(-np.inf, np.inf), (0, np.inf)][: 1 + (not p.less)]):
            less[self.positions(p.less), self.names.index(p.name)] = 1 / max(1, len(p.less))
            per[self.positions(p.per), self.names.index(p.name)] = 1 / len(p.per)
        return {"less": less, "per": per} if per.any() else {}

    def constrain(self, positions: Array) -> tuple[Array, Array]:
        def work(rows: Array) -> tuple[Array, Array]:
            with np.errstate(all="ignore"):
                return constrain(rows, self.transform)

        if "picked" not in self._reshaping:
            return work(positions)
        # Opening a funnel takes a matrix for each row.
        values, log_jacobians = zip(
            *in_threads(work, np.array_split(positions, 1 + len(positions) // 256)), strict=True
        )
        return np.vstack(values), np.concatenate(log_jacobians)

    def guesses(self) -> tuple[Array, Array] | None:
        """Return a centre and a Cholesky factor for where to look among many peaks, if there may be many."""
        own = [i for i, p in enumerate(self.free) if p.guess and not self.transform["bounded"][i]]
        if not own:
            return None
        columns = self.positions([self.free[i].name for i in own])
        rough = np.array([self.free[i].guess for i in own])
        rough[:, 0] -= self.constrain(np.zeros((1, self.size)))[0][0, columns]
        rough = np.linalg.solve(self.transform["stretch"][np.ix_(own, columns)].T, rough)
        centre, cholesky = np.zeros(self.size), np.eye(self.size) / 2
        centre[own], cholesky[np.ix_(own, own)] = rough[:, 0], np.linalg.qr(rough[:, 1:].T, mode="r").T
        return centre, cholesky

    def mirrored(self, position: Array) -> Array:
        """The position with the sign of each of the outcome's slopes reversed."""
        flips = [p.role == "coefficient" and not p.centring and not np.isfinite(p.support).any() for p in self.free]
        own, result = np.flatnonzero(flips), position.copy()
        stretch = self.transform["stretch"][np.ix_(own, self.positions([self.free[i].name for i in own]))]
        result[own] = -position[own] - 2 * np.linalg.solve(stretch.T, [self.free[i].start for i in own])
        return result

    def prior_terms(self, chosen: Sequence[int]) -> PerUnit:
        """The log prior of some free parameters, as the units of a block. That cannot be cut, so all is constant."""
        groups: dict[tuple[str, tuple[str, ...]], list[int]] = {}
        for i in chosen:
            prior = self.free[i].prior
            assert prior is not None
            groups.setdefault((prior.distribution, tuple(prior.parameters)), []).append(i)
        order = [i for members in groups.values() for i in members]
        ordered = [self.free[i] for i in order]
        weights = [self.centring(replace(p, centring={}) if p.from_user else p) for p in ordered]
        constants = {"arguments": np.array(weights).T}
        for g, ((_, keys), members) in enumerate(groups.items()):
            for key in keys:
                constants[f"{g}_{key}"], inherited = self._inherited([self.free[i] for i in members], key)
                constants |= {f"{g}_{key}_from": inherited} if inherited.any() else {}
        expression = _LogPrior(tuple((name, keys, len(members)) for (name, keys), members in groups.items()))
        return PerUnit(self.names, [Block(expression, np.searchsorted(chosen, order), {}, constants)])

    @cached_property
    def log_prior(self) -> PerUnit:
        """Gives an array of (draws, free parameters)."""
        return self.prior_terms(range(self.size))

    def draw_prior(self, count: int, rng: np.random.Generator) -> Array:
        """Independent draws of all parameters from their priors."""
        draws = np.tile([parameter.start for parameter in self.parameters], (count, 1))
        for parameter in (parameter for parameter in self.free if not parameter.parents):
            draws[:, self.names.index(parameter.name)] = draw_within(parameter, count, rng)
        for parameter in (parameter for parameter in self.free if parameter.parents):
            settings = (self._inherited([parameter], key) for key in ("mu", "sigma"))
            normal = rng.normal(*((own + draws @ inherited)[:, 0] for own, inherited in settings))
            draws[:, self.names.index(parameter.name)] = np.exp(normal) if parameter.lower == 0 else normal
        for parameter in self.free:
            if parameter.centring and not parameter.from_user:
                j = self.names.index(parameter.name)
                draws[:, j] -= draws @ self.centring(parameter) - draws[:, j]
        return draws


def draw_within(parameter: Parameter, count: int, rng: np.random.Generator) -> Array:
    """Draws from a parameter's prior, cut to its range. NotImplementedError if there are none to be had."""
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
