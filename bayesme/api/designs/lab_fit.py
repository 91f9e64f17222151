"""A calibration study's fits, which add the table of labs and odds ratios for a lab's own reading."""

import math
from collections.abc import Iterable
from functools import partial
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
from bayesme.workflow.fits.predicting import Fitted
from bayesme.workflow.fits.prediction import COLUMNS

# The most people over whom a study's variance, and a reading's odds ratio, are averaged.
_PEOPLE_FOR_VARIANCE = 2000
_PEOPLE_FOR_RATIO = 500
_BOUNDS = {"error_sd": (0.0, np.inf), "reliability": (0.0, 1.0), "shift": (-np.inf, np.inf), "slope": (0.0, np.inf)}


def _thinned(rows: Array, most: int) -> Array:
    """Return at most this many of the rows, evenly spaced."""
    return rows[:: math.ceil(len(rows) / most)]


def _draws_of(model: BuiltModel, draws: Array, names: Iterable[str]) -> Array:
    """Return the columns of `draws` for those of the named parameters that the model has."""
    return draws[:, model.space.positions([name for name in names if name in model.space.names])]


def _true_variances(model: BuiltModel, draws: Array) -> Array:
    """Return the true exposure's variance within each lab's study, as (draws, labs).

    The reference lab comes last, and has the mean over the studies, weighted by their sizes.
    """
    study = LabStudy.of(model)
    people = study.people
    spread_columns = model.spread(study.variable.name).at()
    coefficients = _draws_of(model, draws, study.variable.coefficients)
    log_sd_ratios = _draws_of(model, draws, study.variable.spread)
    true_sd = _draws_of(model, draws, ["true_sd"])
    # This is zero where there are no matched sets.
    set_variance = (_draws_of(model, draws, ["set_sd"]) ** 2).sum(axis=1, keepdims=True)

    variances = []
    for index in range(len(people.studies)):
        rows = _thinned(np.flatnonzero(people.study == index), _PEOPLE_FOR_VARIANCE)
        # Both are (draws, people), and on the log scale if the exposure is lognormal.
        means = coefficients @ study.exposure.values[rows].T
        residual_variances = (true_sd * np.exp(log_sd_ratios @ spread_columns[rows].T)) ** 2 + set_variance
        if study.logged:
            first_moment = np.exp(means + residual_variances / 2).mean(axis=1)
            second_moment = np.exp(2 * means + 2 * residual_variances).mean(axis=1)
            variances.append(second_moment - first_moment**2)
        else:
            variances.append(means.var(axis=1) + residual_variances.mean(axis=1))
    return np.column_stack([*variances, np.average(variances, axis=0, weights=people.in_study.sum(axis=0))])


def _lab_quantities(model: BuiltModel, draws: Array) -> Array:
    """Return each lab's error SD and reliability, and any shift and slope, as (draws, labs, quantities)."""
    labs = LabStudy.of(model).labs
    error_sd = _draws_of(model, draws, labs.names("sd"))
    signal = _true_variances(model, draws)
    shift_and_slope = []
    if labs.bias:
        slope = _draws_of(model, draws, labs.names("slope"))
        signal = signal * slope**2
        shift_and_slope = [_draws_of(model, draws, labs.names("shift")), slope]
    reliability = signal / (signal + error_sd**2)
    return np.stack([error_sd, reliability, *shift_and_slope], axis=-1)


def _people_read_by(model: BuiltModel, lab: str) -> Array:
    """Return the rows of a sample of a lab's study, or for the reference lab of everyone."""
    people = model.people
    rows = np.arange(len(people.study))
    if lab != REFERENCE:
        rows = rows[people.study == people.labs.index(lab)]
    # Sorted by their covariates, so that the order of the rows changes nothing.
    return _thinned(rows[np.lexsort(model.covariates.values[rows].T)], _PEOPLE_FOR_RATIO)


def _mean_log_odds(fitted: Fitted, lab: str, rows: Array, draws: Array, reading: float) -> Array:
    """Return, for each draw, the mean log odds of some people, had each just this reading from this lab."""
    model = fitted.model
    (exposure,) = model.spec.true_values
    # The columns are the local lab and the reference lab.
    cells = np.full((len(rows), 2), np.nan)
    cells[:, 1 if lab == REFERENCE else 0] = reading
    studies = Groups(model.people.study[rows], pd.Index(model.people.studies))
    readings = {exposure.name: lab_readings(exposure.measurement, cells, studies)}
    inputs = {key: array[rows] for key, array in model.joint.rows.data.items()}
    blocks = fitted.given_readings(Rows(pd.RangeIndex(len(rows)), inputs, model.joint.rows.constants, readings))
    predictions = PerUnit(model.space.names, blocks)(draws)[:, 0]
    # In matched sets a prediction is already an odds.
    log_odds = np.log(predictions) if model.study_terms.matched else logit(predictions)
    return log_odds.mean(axis=1)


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
        model = self._built
        quantities = list(_BOUNDS) if LabStudy.of(model).labs.bias else ["error_sd", "reliability"]
        lower, upper = np.array([_BOUNDS[quantity] for quantity in quantities]).T
        summaries = self._results.derive(partial(_lab_quantities, model), level, (lower, upper))
        index = pd.MultiIndex.from_product([model.people.labs, quantities], names=["lab", "quantity"])
        return with_warnings(pd.DataFrame(summaries.reshape(len(COLUMNS), -1).T, index, COLUMNS), self.warnings)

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
        model = self._built
        if model.survival is not None:
            raise ModelError("A reading has no one hazard ratio, since it changes with time. Use predict(times=...).")
        lab = table.identifiers(pd.Series([lab])).iloc[0]
        choose("lab", lab, model.people.labs)
        at = np.atleast_1d(at).tolist()
        if not (at and all(map(is_number, [*at, per]))):
            raise ModelError(f"at must be one or more readings, and per a number; not {at!r} and {per!r}.")
        log_odds = partial(_mean_log_odds, self._results.fitted(), lab, _people_read_by(model, lab))

        def log_odds_ratios(draws: Array) -> Array:
            return np.column_stack([log_odds(draws, reading + per) - log_odds(draws, reading) for reading in at])

        with stage("Averaging over people"):
            summaries = self._results.derive(log_odds_ratios, level, most=2000)
        ratios = pd.DataFrame(np.exp(summaries.T), pd.Index(at, name="reading"), COLUMNS)
        ratios = ratios.drop(columns="sd").assign(per=float(per))
        return with_warnings(ratios.rename_axis(columns="odds ratio"), self.warnings)
