"""One block's joint density of readings, true values and outcome, at the nodes of its integration rules."""

import operator
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesme.base.arrays import Tensor
from bayesme.base.graphs.blocks import Values
from bayesme.base.graphs.tensors import log_normal, log_sum
from bayesme.designs.regression import true_values
from bayesme.designs.regression.families import Gaussian
from bayesme.designs.regression.mechanisms import Miscount, NormalNoise
from bayesme.designs.regression.placement import OutcomePull
from bayesme.formula.design_matrix import Predictor
from bayesme.integration.nodes import Nodes, Site, by_table
from bayesme.integration.normal_group import NormalGroup
from bayesme.integration.peaks import find_peak
from bayesme.integration.quadrature import Noise, Rule
from bayesme.joint.structure import Plan, Seen, Step, Structure, Variable


class Integrand:
    """Takes the variables in turn. Each that needs nodes adds a leading axis to `log_weight` and to `true`.

    Without `outcome`, the weights are those given the readings alone. With `noise`, the rules are shifted at random.
    """

    def __init__(
        self,
        structure: Structure,
        plan: Plan,
        values: Values,
        inputs: Mapping[str, Tensor],
        *,
        outcome: bool,
        noise: Noise | None = None,
    ) -> None:
        self._structure, self._values, self._inputs, self._noise = structure, values, inputs, noise
        self._family, self._with_outcome = structure.family, outcome
        self._extra = values[self._family.extra] if self._family.extra else None
        self._predictors = [
            Predictor(structure.features, values.vector(names), inputs) for names in structure.coefficients
        ]
        self._group, self._depth = NormalGroup(), 0
        # Kept apart, so that what is the same at every node is added once and not at each.
        self._terms: list[Tensor] = [pt.zeros_like(inputs["exact"][:, 0])]
        self._possible: list[Tensor] = []
        self.true: list[Tensor] = [None] * len(plan)

        steps = list(zip(structure.variables, plan, strict=True))
        for variable, step in steps:
            if not step.seen.uncertain:
                self.true[variable.index] = self._known(variable, step.seen)
        last = max(
            (variable for variable, step in steps if step.seen.uncertain),
            key=structure.variables.index,
            default=None,
        )
        for variable, step in steps:
            self._add(variable, step, follows_outcome=outcome and variable is last and self._family.can_be_precise)
        self._uncertain = [v.index for v, step in steps if step.method == "normal" and step.seen.uncertain]
        for index in self._uncertain:
            self.true[index] = self._group.mean[index]
        if outcome:
            self._add_outcome()

    @property
    def log_weight(self) -> Tensor:
        terms = sorted((pt.as_tensor(term) for term in self._terms), key=lambda term: term.ndim)
        total = sum(terms[1:], terms[0])
        for possible in self._possible:
            total = pt.switch(possible, total, -np.inf)
        return total

    def _row(self, variable: Variable) -> dict[str, Tensor]:
        prefix = f"u{variable.index}_"
        return {key.removeprefix(prefix): value for key, value in self._inputs.items() if key.startswith(prefix)}

    def _settings(self, variable: Variable) -> dict[str, Tensor]:
        given = {key: self._row(variable)[f"given_{key}"] for key in variable.given}
        return given | {key: self._values[f"error_{key}[{variable.name}]"] for key in variable.learned}

    def _known(self, variable: Variable, seen: Seen) -> Tensor:
        known = self._row(variable)["known"]
        return known - self._settings(variable)["mean"] if seen == Seen.EXACT and "mean" in variable.learned else known

    def _regression(self, variable: Variable) -> tuple[Tensor, dict[int, Tensor]]:
        """The predictor of this true value, and its slopes on the members of the normal group."""
        earlier = self._structure.variables[: self._structure.variables.index(variable)]
        exact = variable.coefficients[: len(variable.coefficients) - len(earlier)]
        predictor = (self._values.vector(exact)[None, :] @ self._inputs["covariates"].T)[0]
        slopes = {}
        for other, name in zip(earlier, variable.coefficients[len(exact) :], strict=True):
            value = self._group.mean.get(other.index, self.true[other.index])
            predictor = predictor + self._values[name] * other.law.working(value)
            if other.index in self._group.mean:
                slopes[other.index] = self._values[name]
        return predictor, slopes

    def _add(self, variable: Variable, step: Step, *, follows_outcome: bool) -> None:
        row, settings, mechanism = self._row(variable), self._settings(variable), variable.mechanism
        law, seen = variable.true_values, step.seen
        shape = {key: self._values[variable.shape_parameter(key)] for key in law.keys} if law else {}
        if law is None:
            if not seen.uncertain:
                return
            # Berkson: the reading gives the distribution of the true value, and is not itself scored.
            law, seen, slopes = variable.law, Seen.MISSING, dict[int, Any]()
            predictor, shape = row["reading"], {"sd": settings["sd"]}
        else:
            predictor, slopes = self._regression(variable)
        mean, sd, log_share = law.components(predictor, shape, self._depth)
        mixed = isinstance(law, true_values.Mixture)
        self._terms.append(log_share)
        if law.truncated:
            self._terms.append(-log_sum(log_share + law.log_mass(mean, sd, predictor, shape, self._depth), int(mixed)))
        self._depth += mixed

        if step.method == "normal":
            self._group.add(variable.index, mean, sd, slopes)
            if seen == Seen.READ:
                assert isinstance(mechanism, NormalNoise)
                self._terms += [
                    self._group.observe(variable.index, *mechanism.as_normal(row, settings)),
                    mechanism.scatter(row, settings),
                ]
                return
            if not seen.uncertain:
                self._terms.append(self._group.observe(variable.index, self.true[variable.index], 0.0))
        else:
            if seen.uncertain:
                site = Site(variable, law, mean, sd, row, self._depth, self._noise)
                if seen != Seen.MISSING:
                    site = site.given(
                        mechanism.as_normal(row, settings), mechanism.limits(row["reading"], settings), seen
                    )
                self._take(variable, site.nodes(step.method, self._pull(variable, site) if follows_outcome else None))
            apply = by_table(row["numbers"]) if "numbers" in row else operator.call
            self._terms.append(law.log_density(self.true[variable.index], mean, sd, predictor, shape, apply))
        true = self.true[variable.index]
        if isinstance(mechanism, Miscount) and seen in (Seen.READ, Seen.CENSORED):
            measure = mechanism.log_at_least if seen == Seen.CENSORED else mechanism.log_amount
            apply = by_table(row["amounts"]) if "amounts" in row else operator.call
            self._terms.append(apply(partial(measure, settings=settings), mechanism.sign * (true - row["reading"])))
        elif seen in (Seen.READ, Seen.VALIDATED):
            self._terms.append(mechanism.log_density(true, row, settings))

    def _take(self, variable: Variable, nodes: Nodes) -> None:
        self.true[variable.index], self._depth = nodes.values, nodes.values.ndim - 1
        self._terms.append(nodes.log_weights)
        if nodes.possible is not None:
            self._possible.append(nodes.possible)

    def _at(self, changes: Mapping[int, Tensor]) -> Tensor:
        """The first linear predictor, with some true values replaced."""
        return self._predictors[0]([changes.get(index, value) for index, value in enumerate(self.true)])

    def _pull(self, variable: Variable, site: Site) -> OutcomePull:
        def predictor(working: Tensor) -> tuple[Tensor, Tensor]:
            here, ahead = (self._at({variable.index: site.law.natural(working + step)}) for step in (0, site.nudge))
            return here, (ahead - here) / site.nudge

        return OutcomePull(self._family, self._extra, self._inputs, predictor)

    def _spread(self) -> tuple[Tensor, dict[int, Tensor]]:
        """The variance of the predictor over the normal group, and its covariance with each member."""
        centre, scale = self._at({}), self._group.scale
        slopes = {j: (self._at({j: self.true[j] + scale[j]}) - centre) / scale[j] for j in self._uncertain}
        shared = self._group.covariance_with(slopes)
        return pt.maximum(sum(slope * shared[j] for j, slope in slopes.items()), 0) + 1e-100, shared

    def predictors(self) -> list[Tensor]:
        """The linear predictors at the nodes. However many members it has, the normal group adds one axis."""
        if not self._uncertain:
            return [predictor(self.true) for predictor in self._predictors]
        centre, sd = self._at({}), pt.sqrt(self._spread()[0])
        rule = Rule(self._inputs["rule"], self._depth, self._noise)
        if self._with_outcome and self._family.can_be_precise:
            pull = OutcomePull(self._family, self._extra, self._inputs, lambda z: (centre + sd * z, sd))
            nodes, log_weights = rule.around(*find_peak(0.0, lambda z: (-z, 1.0), pull, steps=4))
        else:
            nodes, log_weights = rule.standard()
        self._terms.append(log_weights + log_normal(nodes, 0.0, np.float64(1)))
        return [centre + sd * nodes]

    def _add_outcome(self) -> None:
        self._terms.append(self._inputs["constant"])
        if self._uncertain and isinstance(self._family, Gaussian):
            seen, error = self._inputs["y"], self._extra
            self._terms.append(log_normal(seen, self._at({}), pt.sqrt(self._spread()[0] + pt.sqr(error))))
        else:
            predictors = self.predictors()
            seen, error = predictors[0], None
            self._terms.append(self._family.log_density(predictors, self._extra, self._inputs))
        if self._uncertain and self._noise is not None:
            # A draw given the readings, moved by how far its own outcome misses the real one, is a draw given both.
            (variance, shared), draw = self._spread(), self._group.draw(self._uncertain, self._noise)
            drawn = self._at(draw)
            if error is not None:
                drawn, variance = drawn + error * self._noise.normal(), variance + pt.sqr(error)
            for index in self._uncertain:
                self.true[index] = draw[index] + shared[index] / variance * (seen - drawn)
