"""What every design's model can do."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayesme.api.fit import Fit, Prediction, workflow
from bayesme.base import choices
from bayesme.base.arguments import check_keywords, choose, choose_seed, whole_number
from bayesme.base.arrays import Array
from bayesme.base.display import Page, Printable
from bayesme.base.exceptions import BayesmeWarning, DataError, DataWarning, ModelError, listing, warn
from bayesme.base.graphs.blocks import Block
from bayesme.base.labelled import as_dataset, per_unit_dataset
from bayesme.base.numerical import explained
from bayesme.base.parameters.priors import prior_table
from bayesme.base.parameters.space import ParameterSpace
from bayesme.base.progress import stage
from bayesme.base.threads import serial_blas
from bayesme.data import screening
from bayesme.data.source import NOTICES
from bayesme.formula.parsing import Formula, columns_in
from bayesme.inference.refinement import Likelihood
from bayesme.joint.export.integrated import pymc_model
from bayesme.workflow.fits.bayesian import fit_bayes
from bayesme.workflow.fits.frequentist import fit_mle
from bayesme.workflow.report.methods_text import MethodsText
from bayesme.workflow.statistics import PredictiveChecks, plain_statistics

type Estimator = Callable[..., Fit]


@dataclass(frozen=True)
class Observations:
    """What the likelihood scores. Only fits that agree in all of this can be compared.

    Parameters
    ----------
    unit : str
        What one unit is, such as "row".
    labels : pandas.Index
    observed : dict
        Arrays by name and scale, as "log(y)"; the first is the outcome. Their first axis is the units.
    given : tuple of str
        What is conditioned on, and not scored, such as Berkson readings.
    continuous : bool
        Whether the outcome has a density, and not a probability.
    has_members : bool
        Whether a second axis is the unit's members, the same in every array. Otherwise it is a reading's replicates.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> sites = bm.extending.Observations("site", pd.Index(["a", "b"]), {"found": np.array([0, 3])})
    """

    unit: str
    labels: pd.Index
    observed: Mapping[str, Array]
    given: tuple[str, ...] = ()
    continuous: bool = False
    has_members: bool = False

    def _in_order(self) -> dict[str, Array]:
        """`observed`, with members and replicates in an order that does not depend on the rows'."""
        if self.has_members:
            order = np.lexsort([self.observed[name] for name in sorted(self.observed)], axis=1)
            return {name: np.take_along_axis(values, order, axis=1) for name, values in self.observed.items()}
        # The columns of a discrete outcome are occasions or categories.
        return {
            name: np.sort(values, axis=1) if values.ndim == 2 and (i or self.continuous) else values
            for i, (name, values) in enumerate(self.observed.items())
        }


def _keeping_choices(build: Callable[..., None]) -> Callable[..., None]:
    @wraps(build)
    def wrapper(self: "Model", *args: Any, **kwargs: Any) -> None:
        with choices.building(vars(self).setdefault("_choices", choices.fresh())), explained("built"):
            build(self, *args, **kwargs)
            if type(self).__init__ is wrapper:
                self._suspicions = self._screen()
                warn(*self._suspicions)

    return wrapper


class Model(Printable):
    """Base of the designs, such as `ErrorRegression`. A model checks its input when built, and never changes.

    Examples
    --------
    The methods' examples use this model:

    >>> data = bm.simulate_regression(1, n=200, seed=1).rename(columns={"u": "x"})
    >>> model = bm.ErrorRegression("y ~ x", data, errors={"x": bm.Classical(sd=0.3)})
    >>> model.methods
    ('bayes', 'mle', 'naive', 'calibration', 'simex')
    """

    # A design sets these when it is built, and implements the hooks that follow.
    _arguments: dict[str, Any]
    _space: ParameterSpace
    _observations: Observations
    _finest_level: int = 0
    _coarsest_level: int = 0
    _cautions: Sequence[BayesmeWarning] = ()
    _ratio: str | None = None
    """What exp(coefficient) is called, where it means something."""
    _categorised: tuple[str, ...] = ()
    """Numeric columns whose coefficients are for categories."""
    _choices: choices.Choices
    _suspicions: Sequence[BayesmeWarning] = ()
    """What screening found in the columns that are used."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "__init__" in vars(cls):
            cls.__init__ = _keeping_choices(cls.__init__)  # type: ignore[method-assign]

    def _blocks(self, level: int) -> Sequence[Block]:
        """Each unit's log-likelihood, with its latent values integrated out by the rule of this level."""
        raise NotImplementedError

    def _latent(self, draws: Array, level: int, seed: int) -> tuple[dict[str, Array], pd.Index]:
        """True values given each row of `draws`, as arrays of (draws, units), and the units' labels."""
        raise ModelError(f"{type(self).__name__} does not define _latent, so it cannot draw its true values.")

    def _totals(self, draws: Array, level: int, seed: int) -> dict[str, Array]:
        """Reported quantities that are not parameters, such as a population's size, for each row of `draws`."""
        return {}

    def _doubts(self, summary: pd.DataFrame) -> list[BayesmeWarning]:
        """What a fit's own summary shows that should make one doubt it."""
        return []

    def _with_summaries(self, latent: xr.Dataset) -> xr.Dataset:
        """What `latent()` returns, if there is more to it than the draws."""
        return latent

    def _fit_methods(self) -> dict[str, Callable[..., Any]]:
        """Functions of (fit, ...) that become methods of this design's fits."""
        return {}

    def _simulate(self, draws: Array, rng: np.random.Generator) -> dict[str, Array]:
        """New `_observations.observed` for each row of `draws`."""
        raise ModelError(f"{type(self).__name__} does not define _simulate, so it cannot simulate data.")

    def _prediction(self, data: Any, method: str, level: int) -> Prediction:
        """The mean outcome in each row of `data`. Keyword-only arguments become options of `predict`."""
        raise ModelError(f"{type(self).__name__} does not define _prediction, so it cannot predict.")

    @property
    def _main_table(self) -> pd.DataFrame:
        """The main table, as it was given."""
        return next((own for own in self._arguments.values() if isinstance(own, pd.DataFrame)), pd.DataFrame())

    @property
    def _parsed(self) -> Formula | None:
        """The formula, unless a design from outside has a syntax of its own."""
        try:
            return Formula.parse(
                self.formula, outcome=not self.formula.lstrip().startswith("~") and "~" in self.formula
            )
        except (ModelError, KeyError, AttributeError):
            return None

    def _variables(self) -> dict[str, pd.Series]:
        """The columns that the model uses, ids aside, with a value for each time that one was recorded."""
        formula, frame = self._parsed, self._main_table
        names = [] if formula is None else [*columns_in(formula.outcomes), *formula.covariates]
        return {name: frame[name] for name in names if name in frame}

    def _screen(self) -> list[DataWarning]:
        formula = self._parsed
        outcomes = [] if formula is None else [code.column(code.tree) for code in formula.outcomes]
        # Every spelling of a yes or no outcome is read.
        columns = {
            name: own
            for name, own in self._variables().items()
            if name not in outcomes or not screening.is_yes_or_no(own)
        }
        return screening.screen(self._main_table, columns, set() if formula is None else formula.declared)

    def _portrait(self) -> PredictiveChecks:
        """How the data are drawn and checked."""
        return PredictiveChecks(plain_statistics)

    def _account(self) -> MethodsText:
        """How a report describes the design."""
        return MethodsText()

    def _describe(self) -> list[tuple[str, list[str]]]:
        """Headed lines on the outcome, the measurement and the true values."""
        return []

    def _estimators(self) -> dict[str, Estimator]:
        """Functions of (model, seed, *, options), by method."""
        return {"bayes": fit_bayes, "mle": fit_mle}

    def _objection(self, method: str) -> str | None:
        """Why a method does not apply to this model, if it does not."""
        names = [parameter.name for parameter in self._space.free if parameter.prior_only]
        if names and method not in ("bayes", "naive"):
            return (
                f"only its prior identifies {listing(names)}, and this method uses no priors. Fix it at a number "
                "(and try several), or use the Bayesian fit"
            )
        return None

    def _cautions_for(self, method: str) -> list[BayesmeWarning]:
        """What is known before fitting that should make one doubt a fit."""
        return list(self._cautions)

    def _unestimated(self, method: str) -> tuple[Array, int]:
        """Values for the parameters that a method needs in order to predict but does not estimate; and a level."""
        return np.array([parameter.start for parameter in self._space.parameters]), 0

    @property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self._space, self._blocks, self._finest_level, self._coarsest_level)

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"A model cannot be changed. Make a new one with model.update({name}=...).")
        super().__setattr__(name, value)

    @property
    def formula(self) -> str:
        """The formula, as given."""
        return self._arguments["formula"]

    @property
    def methods(self) -> tuple[str, ...]:
        """The methods that `fit` accepts for this model."""
        return tuple(method for method in self._estimators() if self._objection(method) is None)

    @property
    def priors(self) -> pd.DataFrame:
        """Each parameter's prior, and whether it is the default or yours. The index holds the keys of ``priors=``.

        Examples
        --------
        >>> model.priors.loc["x", "source"]
        'default'
        """
        return prior_table(self._space)

    def fit(self, method: str = "bayes", *, seed: int | None = None, **options: Any) -> Fit:
        """Fit the model.

        Parameters
        ----------
        method : str
            "bayes"; "mle", the same likelihood with no priors; "naive", which ignores the error; or one of the
            design's reference estimators. `methods` lists those that apply.
        seed : int, optional
            Makes the result reproducible. Left out, one is chosen and kept as ``fit.seed``.
        **options
            For "bayes": ``sampler`` ("auto", "laplace" or "nuts"), ``chains`` (4) and ``draws`` (1000 a chain).
            For "mle": ``se`` ("hessian" or "sandwich"). The design's own page lists the rest.

        Returns
        -------
        Fit

        Examples
        --------
        >>> model.fit("mle", se="sandwich").method
        'mle'
        """
        self._check_request(method, options)
        with stage("Preparing"), explained(), serial_blas():
            fit = self._estimators()[method](self, choose_seed(seed), **options)
        warn(*(caution for caution in fit.warnings if caution not in [*self._read_notices, *self._notices]))
        return fit

    def _check_request(self, method: str, options: Mapping[str, Any]) -> None:
        estimators = self._estimators()
        if not (isinstance(method, str) and method in estimators):
            choose("method", method, self.methods)
        if (objection := self._objection(method)) is not None:
            raise ModelError(
                f"{method!r} does not apply: {objection}. This model's methods are {listing(self.methods)}."
            )
        check_keywords(f"fit({method!r})", options, estimators[method])

    def _quiet_fit(self, method: str, seed: int = 0) -> Fit | None:
        """A fit to show beside another, which keeps its warnings but does not issue them; None if there is none."""
        try:
            with explained():
                return self._estimators()[method](self, seed) if method in self.methods else None
        except (DataError, ModelError):
            return None

    @cached_property
    def _read_notices(self) -> list[BayesmeWarning]:
        """What was said when the data were read from their files, and screened."""
        tables = [getattr(argument, "attrs", {}) for argument in self._arguments.values()]
        return [*(DataWarning(text) for attrs in tables for text in attrs.get(NOTICES, ())), *self._suspicions]

    @property
    def _notices(self) -> list[BayesmeWarning]:
        """What was said when the model was built and needs no repeating: which data were left out."""
        return [caution for caution in self._cautions if isinstance(caution, DataWarning)]

    def update(self, **changes: Any) -> Self:
        """A new model with some of the constructor's arguments replaced, each as a whole.

        Parameters
        ----------
        **changes
            Any of the constructor's arguments.

        Examples
        --------
        >>> model.update(priors={"x": bm.Prior("Normal", mu=0, sigma=1)}).priors.loc["x", "source"]
        'user'
        """
        for key in changes:
            choose("argument", key, self._arguments)
        return type(self)(**{**self._arguments, **changes})

    def prior_predictive(self, *, draws: int = 500, seed: int | None = None) -> xr.DataTree:
        """Simulate parameters from the priors, and data from those.

        Parameters
        ----------
        draws : int
            How many data sets.
        seed : int, optional
            Makes the result reproducible.

        Returns
        -------
        xarray.DataTree
            With the groups ``prior``, ``prior_predictive`` and ``observed_data``, as ArviZ takes them.
            Its ``plot()`` draws the simulations beside the data.

        Examples
        --------
        >>> model.prior_predictive(draws=50, seed=1).prior_predictive["y"].shape
        (1, 50, 200)
        """
        rng = np.random.default_rng(choose_seed(seed))
        try:
            values = self._space.draw_prior(whole_number("draws", draws, 1), rng)
        except NotImplementedError as error:
            raise ModelError(f"{error}, so it cannot be drawn from. Give it a proper prior.") from error
        with stage("Simulating"), explained("simulated"), np.errstate(all="ignore"):
            simulated = {name: array[None] for name, array in self._simulate(values, rng).items()}
        free = [parameter.name for parameter in self._space.free]
        groups = {
            "prior": as_dataset(free, values[None][:, :, self._space.positions(free)]),
            "prior_predictive": per_unit_dataset(simulated, self._observations.labels),
            "observed_data": per_unit_dataset(self._observations.observed, self._observations.labels, ()),
        }
        return workflow("predictive").PriorPredictive.from_dict(groups)

    def to_pymc(self) -> pm.Model:
        """The model in PyMC, ready for ``pm.sample``.

        Its free variables are the parameters. One observed variable holds each unit's likelihood, with the true
        values integrated out by a rule that is one step finer than is accurate around the posterior's mode.

        Examples
        --------
        >>> sorted(variable.name for variable in model.to_pymc().free_RVs)
        ['Intercept', 'sigma', 'true_intercept[x]', 'true_sd[x]', 'x']
        """
        with stage("Preparing"), explained():
            level, *_ = self._likelihood.settle(0, np.random.default_rng(0), priors=True)
        name, observed = next(iter(self._observations.observed.items()))
        values = np.nan_to_num(observed.reshape(len(observed), -1)[:, 0])
        return pymc_model(self._space, self._blocks(level + 1), self._observations.labels, name, values)

    def _title(self) -> str:
        count, unit = len(self._observations.labels), self._observations.unit
        return f"{type(self).__name__}: {self.formula}, {count:,} {'people' if unit == 'person' else f'{unit}s'}"

    def _page(self) -> Page:
        return Page(self._title(), [*self._suspicions, *self._cautions], [*self._describe(), ("Priors", self.priors)])
