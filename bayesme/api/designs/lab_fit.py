"""A calibration study's fits, which add the table of labs and odds ratios for a lab's own reading."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from bayesme.api.fit import Fit
from bayesme.base.arguments import check_level, choose, is_number
from bayesme.base.arrays import Array
from bayesme.base.display import with_warnings
from bayesme.base.exceptions import ModelError
from bayesme.base.graphs.blocks import PerUnit
from bayesme.base.progress import stage
from bayesme.building.model import BuiltModel
from bayesme.building.readings import lab_readings
from bayesme.data import table
from bayesme.engine.rows import Rows
from bayesme.estimators.labs.catalogue import MODELS_LABS
from bayesme.estimators.labs.study import LabStudy
from bayesme.model.error_models.labs import REFERENCE
from bayesme.model.structure.grouping import Groups
from bayesme.workflow.fits.prediction import COLUMNS

_MOST_PEOPLE = 500


class LabFit(Fit):
    @property
    def _built(self) -> BuiltModel:
        assert self._results.model.built is not None
        return self._results.model.built

    def _check(self, what: str, level: float) -> None:
        check_level(level)
        if self.method not in MODELS_LABS:
            raise self._needs(what, "a method that estimates the labs' errors, such as 'bayes' or 'exact'")

    def labs(self, level: float = 0.95) -> pd.DataFrame:
        """Each lab's error SD and reliability and, with `lab_bias`, its shift and slope.

        Reliability is the share of the variance of a lab's readings, within a study, that comes from the true exposure.

        Parameters
        ----------
        level : float
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``sd``, ``lower`` and ``upper``, indexed by (lab, quantity).

        Examples
        --------
        >>> study = bm.simulate_labs(studies=2, people=300, seed=1)
        >>> labs = bm.LabCalibration(data=study, **study.attrs["model"]).fit("exact").labs()
        >>> list(labs["estimate"].unstack().columns)
        ['error_sd', 'reliability']
        """
        self._check("labs()", level)
        study = LabStudy.of(self._built)
        people, space, slopes = study.people, study.space, study.variable.spread
        columns, spread = study.exposure.values, self._built.spread(study.variable.name).at()
        quantities = {"error_sd": (0.0, np.inf), "reliability": (0.0, 1.0)}
        quantities |= {"shift": (-np.inf, np.inf), "slope": (0, np.inf)} if study.labs.bias else {}

        def compute(draws: Array) -> Array:
            def take(names: Any) -> Array:
                return draws[:, space.positions([name for name in names if name in space.names])]

            sd, variances = take(study.labs.names("sd")), []
            for j in range(len(people.studies)):
                own = np.flatnonzero(people.study == j)
                own = own[:: -(-len(own) // 2000)]
                means, ratios = take(study.variable.coefficients) @ columns[own].T, np.exp(take(slopes) @ spread[own].T)
                within = (take(["true_sd"]) * ratios) ** 2 + (take(["set_sd"]) ** 2).sum(axis=1, keepdims=True)
                if study.logged:
                    first, second = (np.exp(k * means + k**2 * within / 2).mean(axis=1) for k in (1, 2))
                variances.append(second - first**2 if study.logged else means.var(axis=1) + within.mean(axis=1))
            variance = np.column_stack([*variances, np.average(variances, axis=0, weights=people.in_study.sum(axis=0))])
            bias = [take(study.labs.names(stem)) for stem in ("shift", "slope") if study.labs.bias]
            signal = variance * (bias[1] ** 2 if bias else 1)
            return np.stack([sd, signal / (signal + sd**2), *bias], axis=-1)

        lower, upper = np.array(list(quantities.values())).T
        found = self._results.derive(compute, level, (lower, upper))
        index = pd.MultiIndex.from_product([people.labs, quantities], names=["lab", "quantity"])
        return with_warnings(pd.DataFrame(found.reshape(len(COLUMNS), -1).T, index, COLUMNS), self.warnings)

    def reading_ratios(self, lab: Any, at: Any, *, per: float = 1.0, level: float = 0.95) -> pd.DataFrame:
        """Odds ratios for a rise in one lab's own reading, as someone who had only that lab would find them.

        Each person's log odds ratio, given their covariates, is averaged over the lab's study; for the reference lab,
        over everyone. In matched sets the odds are those of a rare outcome.

        Parameters
        ----------
        lab : str or int
            A study's label, or "reference".
        at : float or list of float
            The readings to start from.
        per : float
            The rise.
        level : float
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``lower``, ``upper`` and ``per``, indexed by reading.

        Examples
        --------
        >>> study = bm.simulate_labs(studies=2, people=300, seed=1)
        >>> bm.LabCalibration(data=study, **study.attrs["model"]).fit("exact").reading_ratios(1, [4, 6, 8]).shape
        (3, 4)
        """
        self._check("reading_ratios()", level)
        if self._built.survival is not None:
            raise ModelError("A reading has no one hazard ratio, since it changes with time. Use predict(times=...).")
        model, people = self._built, self._built.people
        lab, at = table.identifiers(pd.Series([lab])).iloc[0], np.atleast_1d(at).tolist()
        choose("lab", lab, people.labs)
        if not (at and all(map(is_number, [*at, per]))):
            raise ModelError(f"at must be one or more readings, and per a number; not {at!r} and {per!r}.")
        rows = (
            np.arange(len(people.study)) if lab == REFERENCE else np.flatnonzero(people.study == people.labs.index(lab))
        )
        # Evenly through the people in an order of their own, so that the order of the rows changes nothing.
        rows = rows[np.lexsort(model.covariates.values[rows].T)][:: -(-len(rows) // _MOST_PEOPLE)]

        fitted = self._results.fitted()

        def log_odds(draws: Array, reading: float) -> Array:
            readings = np.full((len(rows), 2), np.nan)
            readings[:, int(lab == REFERENCE)] = reading
            (exposure,) = model.spec.true_values
            studies = Groups(people.study[rows], pd.Index(people.studies))
            inputs = {key: array[rows] for key, array in model.joint.rows.data.items()}
            read = {exposure.name: lab_readings(exposure.measurement, readings, studies)}
            blocks = fitted.given_readings(Rows(pd.RangeIndex(len(rows)), inputs, model.terms.constants, read))
            risks = PerUnit(model.space.names, blocks)(draws)[:, 0]
            return (np.log(risks) if model.study_terms.matched else logit(risks)).mean(axis=1)

        with stage("Averaging over people"):
            found = self._results.derive(
                lambda draws: np.column_stack([log_odds(draws, h + per) - log_odds(draws, h) for h in at]),
                level,
                most=2000,
            )
        ratios = (
            pd.DataFrame(np.exp(found.T), pd.Index(at, name="reading"), COLUMNS)
            .drop(columns="sd")
            .assign(per=float(per))
        )
        return with_warnings(ratios.rename_axis(columns="odds ratio"), self.warnings)
