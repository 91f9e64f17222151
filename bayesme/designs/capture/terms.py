"""The log odds of capture, and the true covariates' means, as arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesme.base.arrays import Array
from bayesme.base.exceptions import DataError, ModelError
from bayesme.base.linear import check_rank, chosen_columns, independent
from bayesme.data import table
from bayesme.designs.capture.animals import Animals
from bayesme.formula import features
from bayesme.formula.covariates import Covariates
from bayesme.formula.design_matrix import DesignMatrix
from bayesme.formula.parsing import Formula

NEVER = -30.0
"""The log odds that stands for an occasion on which nothing can be caught."""


class CaptureTerms:
    """`design` is (animals, occasions or 1, features, columns and the offset); time and behaviour are added to it."""

    def __init__(
        self, formula: Formula, animals: Animals, occasion_data: pd.DataFrame, *, time: bool, behaviour: bool
    ) -> None:
        self.occasion_data, self.behaviour, self.occasions = occasion_data, behaviour, len(animals.occasions)
        self.latent = [readings.name for readings in animals.readings]
        if animals.is_removal and (time or not behaviour):
            raise DataError(
                "No animal was recaptured, so the data put no upper limit on N. Trap on more occasions, or check that "
                "the ids match across them. If the animals were removed as they were caught, pass behaviour=True"
                f"{', and leave out time=True' if time else ''}: N then follows from how fast the catches fall."
            )
        if animals.histories is None and (time or behaviour):
            raise ModelError(
                f"{'time' if time else 'behaviour'}=True needs to know when each animal was caught, and these data "
                "are counts. Give the histories."
            )
        table.complete(occasion_data, {name: occasion_data[name].isna() for name in occasion_data}, None)
        self._repeats = self.occasions if occasion_data.size else 1
        means = {readings.name: readings.typical.repeat(self._repeats) for readings in animals.readings}
        self.levels = {own.name: own.levels for own in animals.readings if own.levels is not None}
        """Those of the misclassified covariates, which come after the others in `latent`."""
        self._matrix = matrix = DesignMatrix(formula, self._crossed(animals.frame), means, self.levels)
        self.names, self.features, self.has_intercept = tuple(matrix.names), matrix.basis, matrix.has_intercept
        numbers = len(self.latent) - len(self.levels)
        self.linear = features.is_linear(self.features, range(numbers))
        self.design, self.embedded = self._arrays(matrix.inputs, self._repeats)
        self.typical = [values[:: self._repeats] for values in matrix.typical]
        """The true values roughly, with stand-ins where there are no readings."""
        pairs = zip(animals.readings, self.typical, strict=True)
        self.as_read = [x if own.general is None else np.where(np.isnan(own.mean), x, own.mean) for own, x in pairs]
        if numbers > 1 and not (self.linear and np.ptp(self.design[:, :, 1:], axis=1).max() < 1e-9):
            raise ModelError(
                "With several error-prone covariates, each must enter linearly, alone or times an animal's exact "
                "covariate."
            )
        self.limits = (
            np.zeros(2)
            if self.linear
            else matrix.domains[0].limits(self.typical[0] if animals.readings[0].general else animals.readings[0].value)
        )

        # The first occasion with a catch is the baseline, since an empty one has no finite log odds.
        catches = np.ones(self.occasions) if animals.histories is None else animals.histories.sum(axis=0)
        others = np.delete(np.arange(self.occasions), (catches > 0).argmax()) if time else np.arange(0)
        self.time_names = tuple(f"time[{animals.occasions[t]}]" for t in others)
        self.time = np.eye(self.occasions)[others]
        self.empty = [name for name, t in zip(self.time_names, others, strict=True) if not catches[t]]
        self.varying = time or self._repeats > 1
        self.all_names = (*self.names, *self.time_names, *["behaviour"] * behaviour)
        self.columns = self.at(self.typical)[..., :-1].reshape(-1, len(self.names))
        check_rank(self.names, self.columns, "animal")
        if (
            time
            and self._repeats > 1
            and len(independent(np.hstack([self.columns, np.tile(self.time.T, (len(self.design), 1))])))
            < len(self.all_names) - behaviour
        ):
            raise DataError(
                "time=True gives every occasion its own level, which leaves nothing for a covariate of the occasion "
                "to explain. Use one or the other."
            )
        if time and behaviour and self.occasions == 2:
            raise ModelError("With two occasions, time and behaviour cannot be told apart. Use one or the other.")

    def _crossed(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A row for each animal and occasion, if the formula has covariates of the occasion."""
        rows = frame.iloc[np.arange(len(frame)).repeat(self._repeats)]
        turns = np.tile(np.arange(self._repeats), len(frame))
        return rows.assign(
            **{name: column.array[turns] for name, column in self.occasion_data.items() if name not in frame}
        )

    def _arrays(self, inputs: Mapping[str, Array], repeats: int) -> tuple[Array, Array]:
        stack = self._matrix.stacked(inputs).transpose(1, 0, 2)
        count = len(stack) // repeats
        return stack.reshape(count, repeats, *stack.shape[1:]), inputs["embedded"].reshape(
            count, repeats, inputs["embedded"].shape[1]
        )

    def arrays_for(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        """`design` and `embedded` for new rows. A covariate of the occasion that they lack takes the study's values."""
        return self._arrays(self._matrix.inputs_for(self._crossed(frame)), self._repeats)

    def inputs(self, design: Array, embedded: Array) -> dict[str, Array]:
        """Return those arrays as `Terms` takes them, with an axis of occasions only if they differ along it."""
        return {
            key: own if self._repeats > 1 else own[:, 0]
            for key, own in {"design": design, "embedded": embedded}.items()
        }

    def at(self, true: Sequence[Array], arrays: Sequence[Array] | None = None) -> Array:
        """(animals, occasions or 1, columns and the offset), at a true value of each covariate for each animal."""
        design, embedded = arrays or (self.design, self.embedded)
        true = [(x if self.linear or j else x.clip(*self.limits))[:, None] for j, x in enumerate(true)]
        shapes = (features.evaluate(feature, true, embedded.transpose(0, 2, 1)) for feature in self.features)
        return np.sum([design[:, :, f] * np.atleast_2d(shape)[..., None] for f, shape in enumerate(shapes)], axis=0)


@dataclass(frozen=True)
class Population:
    """What a true covariate is regressed on."""

    names: list[str]
    columns: Array
    """The first is the intercept."""
    covariates: Covariates
    """Those of them that come from a formula."""


def population_columns(formula: Formula, frame: pd.DataFrame, groups: Mapping[str, Array], key: str) -> Population:
    """Return the formula's columns and the groups for which N is given. `key` names the choice in a saved fit.

    A group that is lighter is caught less often, so its N would be wrong if it shared the others' distribution.
    """
    matrix = DesignMatrix(formula, frame)
    names = [*matrix.names, *(name.removeprefix("N[").removesuffix("]") for name in groups)]
    columns = np.column_stack([matrix.matrix(matrix.inputs)[:-1].T, *groups.values()])
    kept = chosen_columns(key, columns)
    own = tuple(names[j] for j in kept[1:] if j < len(matrix.names))
    return Population([names[j] for j in kept], columns[:, kept], Covariates(matrix, own))
