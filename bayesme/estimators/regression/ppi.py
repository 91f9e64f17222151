"""Prediction-powered inference: the regression on the validated rows, made more precise by everyone's readings.

The readings serve only as control variates (Chen and Chen 2000; Angelopoulos et al. 2023), so nothing is assumed of
their error. It estimates the regression that everyone's true values would give, whether or not that is the true model.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from bayesme.base.arrays import Array
from bayesme.base.exceptions import BayesmeWarning, DataError, ModelError, in_words
from bayesme.base.linear import check_rank, independent
from bayesme.building.model import BuiltModel
from bayesme.building.ordinary.glm import Glm
from bayesme.data import table
from bayesme.estimators.estimates import Estimation
from bayesme.estimators.regression.naive import PARTIAL, design_at, glm_estimates, is_partial, unconverged
from bayesme.formula.binary import separation_warning
from bayesme.resolve.checks.errors import validation_samples
from bayesme.resolve.checks.validated import fit_logistic

# Validated rows for each coefficient: to fit at all, and for each control variate to be worth its noise.
_FEWEST_ROWS = 3
_ROWS_PER_CONTROL = 10


def _is_validated(model: BuiltModel) -> Array:
    """Return which rows have the true value of every error-prone column."""
    return np.asarray(np.all([readings.is_validated for readings in model.error_prone], axis=0))


def unsuitable(model: BuiltModel) -> str | None:
    """Return why prediction-powered inference is undefined for this model, if it is."""
    if not model.error_prone:
        return "no column has error, so there is nothing to correct"
    if lacking := [readings.name for readings in model.error_prone if readings.true_values is None]:
        return f"it needs validated rows in the main table, and {in_words(lacking)} has none"
    if model.glm.family != model.family and model.survival is None:
        return f"it does not support family={model.spec.outcome.family!r}"
    if model.joint.rows.factors or model.weights is not None:
        return "it needs independent rows of equal weight"
    count = int(_is_validated(model).sum())
    if count < _FEWEST_ROWS * len(model.glm.directions):
        return f"only {count:,} rows are validated in every error-prone column, which is too few for this formula"
    return None


def _regression_on(model: BuiltModel, values: list[Array], rows: Array) -> tuple[Glm, Array]:
    """Return the regression of these rows, and its design, given an array for each error-prone column."""
    glm, count = model.glm, len(model.errors)
    if model.outcome_readings is not None:
        glm = glm.with_outcome(values[count])
    inputs = {key: array[rows] for key, array in model.design_matrix.inputs.items()}
    covariates = [of_column[rows] for of_column in values[:count]]
    matrix = design_at(model.design_matrix, inputs, covariates, model.frame.loc[rows], "Correct those rows.")
    return glm.take(rows), matrix


def _chance_of_second(scores: Array, true: Array, is_validated: Array) -> Array:
    """Return a classifier's scores, on any scale, as the probability of the second category."""
    is_read = ~np.isnan(scores)
    normal_scores = stats.norm.ppf((stats.rankdata(scores[is_read]) - 0.5) / is_read.sum())
    columns = np.column_stack([np.ones(is_read.sum()), normal_scores, stats.zscore(scores[is_read])])
    known = is_validated[is_read]
    chances = np.full(len(scores), np.nan)
    chances[is_read] = fit_logistic(true[is_read][known], columns[known], columns)[0]
    return chances


def _control_variates(model: BuiltModel, is_validated: Array) -> Array:
    """Return each row's influence on the regression that takes readings for true values, as (rows, parameters)."""
    values, chances = [], {}
    for index, readings in enumerate(model.error_prone):
        read = readings.in_true_units(readings.as_read)
        if readings.levels is None and index < len(model.errors):
            # A term may be undefined at a reading that no true value is near.
            read = read.clip(np.nanmin(readings.validated), None)
        if (scores := model.data.readings[readings.name].scores) is not None:
            chances[index] = _chance_of_second(scores, readings.validated, is_validated)
        values.append(read)
    is_read = ~np.isnan(values).any(axis=0)
    if len(model.errors) in chances and model.family.link == "logit" and not model.family.mean_by_category:
        values[-1] = chances[len(model.errors)]
    glm, matrix = _regression_on(model, values, is_read)
    for index in set(chances) - {len(model.errors)}:
        # The design's mean over the two categories.
        at_each = [
            _regression_on(model, [*values[:index], np.full(len(is_read), category), *values[index + 1 :]], is_read)[1]
            for category in (0.0, 1.0)
        ]
        matrix = matrix + (chances[index] - values[index])[is_read] * (at_each[1] - at_each[0])
    fitted = glm.fit(matrix[None], tolerance=1e-4, influence=True)
    assert fitted.influence is not None
    controls = np.zeros((len(is_read), len(fitted.values[0])))
    controls[is_read] = np.nan_to_num(glm.along_directions(fitted.influence[0].T), posinf=0, neginf=0)
    return controls


@dataclass(frozen=True)
class _Selection:
    chances: Array
    """Each row's probability of being validated."""
    columns: Array
    """(rows, columns): those of the model that estimated the chances."""
    note: str


def _given_selection(model: BuiltModel, column: str, is_validated: Array) -> _Selection:
    table.require(model.frame, [column], "validation_probability=")
    chances = table.numbers(model.frame, column)
    if (is_wrong := ~((chances > 0) & (chances <= 1)) | ((chances == 1) & ~is_validated)).any():
        raise DataError(
            f"Column {column!r} must hold each row's chance of being validated, above 0 and at most 1, and 1 only in a "
            f"row that was. It does not in {table.rows(model.frame, is_wrong, column)}. Correct those rows."
        )
    return _Selection(chances, np.ones((len(chances), 1)), f"Rows were validated with the chances in {column}.")


def _estimated_selection(model: BuiltModel, is_validated: Array) -> _Selection:
    """Return chances that depend on the readings, the covariates and the outcome, if the validated rows clearly do."""
    columns = [np.ones((len(is_validated), 1))]
    for readings in model.error_prone:
        sample, *_ = validation_samples(model, readings)
        columns += [sample.columns_of_choice()]
    design = np.hstack(columns)
    design = design[:, independent(design)]
    if design.shape[1] == 1:
        chances = np.full(len(is_validated), is_validated.mean())
        return _Selection(chances, design, "The validated rows are taken as a random sample, which they look like.")
    note = "Each row's chance of being validated is estimated from its readings, covariates and outcome."
    return _Selection(fit_logistic(is_validated, design)[0].clip(1e-3), design, note)


def _useful_controls(selection: _Selection, controls: Array, is_validated: Array) -> Array:
    """Return the columns whose totals over all rows are known, if there are validated rows enough for them."""
    of_selection = selection.columns * selection.chances[:, None]
    columns = np.hstack([of_selection, controls])
    if is_validated.sum() < _ROWS_PER_CONTROL * controls.shape[1] / 2:
        columns = of_selection
    return columns[:, independent(columns[is_validated])]


def fit_ppi(model: BuiltModel, seed: int, *, validation_probability: str | None = None) -> Estimation:
    if not isinstance(validation_probability, str | None):
        raise ModelError(f"validation_probability must be the name of a column, not {validation_probability!r}.")
    is_validated = _is_validated(model)
    if validation_probability is None:
        selection = _estimated_selection(model, is_validated)
    else:
        selection = _given_selection(model, validation_probability, is_validated)
    weights = 1 / selection.chances[is_validated]

    glm, matrix = _regression_on(model, [readings.validated for readings in model.error_prone], is_validated)
    check_rank(model.design_matrix.names, matrix[:-1].T, "validated row")
    glm = glm.with_weights(weights)
    fitted = glm.fit(matrix[None], influence=True)
    assert fitted.influence is not None
    # Each validated row's influence, had it stood for itself alone.
    influence = glm.along_directions(fitted.influence[0].T) / weights[:, None]

    # The best multiple of the controls is a regression, weighted by what each row adds to the variance of sampling.
    controls = _useful_controls(selection, _control_variates(model, is_validated), is_validated)
    sqrt_variances = np.sqrt(weights * (weights - 1))[:, None]
    inverse = np.linalg.pinv(controls[is_validated] * sqrt_variances)
    multiple = inverse @ (influence * sqrt_variances)
    excess = weights @ controls[is_validated] - controls.sum(axis=0)
    values = fitted.values[0] - glm.directions @ (excess @ multiple)

    # Residuals are those of leaving each row out, of both regressions, since small samples fit themselves too well.
    leverages = np.einsum("ij,ji->i", controls[is_validated] * sqrt_variances, inverse).clip(max=0.9)[:, None]
    own_leverages = (glm.leverages(matrix, fitted.values[0]) * weights).clip(max=0.9)[:, None]
    residuals = (influence - controls[is_validated] @ multiple) / (1 - leverages)
    by_row = np.vstack([residuals * sqrt_variances, influence * np.sqrt(weights)[:, None]])
    by_row /= np.sqrt(1 - np.vstack([own_leverages, own_leverages]))
    estimates = glm_estimates(model, values, by_row.T @ by_row, glm)
    estimates = replace(estimates, degrees_of_freedom=max(len(weights) - len(values), 1))

    notes = [
        f"Prediction-powered inference, from {len(weights):,} validated rows and the readings of "
        f"{len(is_validated):,}. It assumes no model of the error.",
        selection.note,
        *([PARTIAL] if is_partial(model, "ppi") else []),
    ]
    cautions: list[BayesmeWarning] = unconverged(fitted)
    if (is_separated := glm.separated(matrix[None], fitted)).any():
        names = np.array(glm.estimated(model.terms.predictor.names))[is_separated]
        cautions.append(separation_warning(names.tolist(), "ppi"))
    return Estimation(estimates, notes, cautions)
