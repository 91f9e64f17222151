"""What every design's model can do."""

import inspect
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayesme.api.fit import Fit
from bayesme.base.arguments import choose, choose_seed, whole_number
from bayesme.base.arrays import Array
from bayesme.base.display import Page, Printable
from bayesme.base.exceptions import BayesmeWarning, ModelError, notices, warn
from bayesme.base.graphs.blocks import Block
from bayesme.base.numerical import explained
from bayesme.base.parameters.priors import prior_table
from bayesme.base.parameters.space import ParameterSpace
from bayesme.base.progress import stage
from bayesme.base.threads import serial_blas
from bayesme.engine.export.integrated import integrated_model
from bayesme.formula.parsing import WHICH_WEIGHTS, Formula
from bayesme.inference.refinement import Likelihood
from bayesme.inference.settling import settle
from bayesme.model.observations import Observations
from bayesme.resolve.resolving import screen_table
from bayesme.workflow.fits.fittable import Fittable
from bayesme.workflow.fits.fitting import run_estimator
from bayesme.workflow.fits.results import Results
from bayesme.workflow.simulations import prior_predictive


def _takes(constructor: Callable[..., None], key: str) -> bool:
    parameters = inspect.signature(constructor).parameters.values()
    return any(parameter.name == key or parameter.kind == parameter.VAR_KEYWORD for parameter in parameters)


def _guarded(constructor: Callable[..., None]) -> Callable[..., None]:
    """Return a design's constructor with its numerical failures explained, and its table screened afterwards."""

    @wraps(constructor)
    def wrapper(self: "Model", *args: Any, **kwargs: Any) -> None:
        if "weights" in kwargs and not _takes(constructor, "weights"):
            raise ModelError(WHICH_WEIGHTS)
        with explained("built"):
            constructor(self, *args, **kwargs)
            # A subclass's constructor may call its parent's, and only the outermost has finished the model.
            if type(self).__init__ is wrapper:
                self._bayesme_screen()

    return wrapper


def _parsed(text: Any) -> Formula | None:
    """Return a design's formula, or None if it is not in this package's syntax."""
    if not isinstance(text, str):
        return None
    has_outcome = "~" in text and not text.lstrip().startswith("~")
    try:
        return Formula.parse(text, outcome=has_outcome, groups=True)
    except ModelError:
        return None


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

    # A design sets these when it is built, and implements the hooks that follow. docs/extending.md describes them.
    _arguments: dict[str, Any]
    _space: ParameterSpace
    _observations: Observations
    _finest_level: int = 0
    _ratio: str | None = None

    # The rest of this class's own attributes have a prefix, to leave every plain name to its subclasses.
    _bayesme_screening: Sequence[BayesmeWarning] = ()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "__init__" in vars(cls):
            cls.__init__ = _guarded(cls.__init__)  # type: ignore[method-assign]

    def _blocks(self, level: int) -> Sequence[Block]:
        """Each unit's log-likelihood, with its latent values integrated out by the rule of this level."""
        raise NotImplementedError

    def _latent(self, draws: Array, level: int, seed: int) -> tuple[dict[str, Array], pd.Index]:
        """True values given each row of `draws`, as arrays of (draws, units), and the units' labels."""
        raise ModelError(f"{type(self).__name__} does not define _latent, so it cannot draw its true values.")

    def _simulate(self, draws: Array, rng: np.random.Generator) -> dict[str, Array]:
        """New `_observations.observed` for each row of `draws`."""
        raise ModelError(f"{type(self).__name__} does not define _simulate, so it cannot simulate data.")

    def _bayesme_screen(self) -> None:
        model = fittable(self)
        self._bayesme_screening = screen_table(model.formula, model.table, model.variables)
        warn(*self._bayesme_screening)

    def _bayesme_fittable(self) -> Fittable:
        """Gather what the hooks give into the record that fitting and the workflow take."""
        return Fittable(
            design=type(self).__name__,
            arguments=self._arguments,
            formula=_parsed(self._arguments.get("formula")),
            likelihood=self._bayesme_likelihood(),
            observations=self._observations,
            ratio=self._ratio,
            draw_true_values=self._latent,
            simulate=self._simulate,
            screening=self._bayesme_screening,
        )

    def _bayesme_likelihood(self) -> Likelihood:
        return Likelihood(self._space, self._blocks, self._finest_level)

    def _bayesme_fit(self, results: Results) -> Fit:
        return Fit(self, results)

    def _bayesme_generative(self) -> pm.Model:
        raise ModelError(
            f"{type(self).__name__} gives only its integrated likelihood, so it has no generative form. "
            "Leave out latent=True."
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"A model cannot be changed. Make a new one with model.update({name}=...).")
        vars(self).pop("_bayesme_cached", None)
        super().__setattr__(name, value)

    @property
    def formula(self) -> str:
        """The formula, as given."""
        return self._arguments["formula"]

    @property
    def methods(self) -> tuple[str, ...]:
        """The methods that `fit` accepts for this model."""
        return fittable(self).methods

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
        model = fittable(self)
        model.check_request(method, options)
        with stage("Preparing"), explained(), serial_blas():
            results = run_estimator(model, method, choose_seed(seed), options)
        # What was left out of the data was said when the model was built.
        already_issued = [*model.data_warnings, *notices(model.warnings)]
        warn(*(caution for caution in results.warnings if caution not in already_issued))
        return self._bayesme_fit(results)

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
            if key == "weights" and key not in self._arguments:
                raise ModelError(WHICH_WEIGHTS)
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
        return prior_predictive(fittable(self), whole_number("draws", draws, 1), choose_seed(seed))

    def to_pymc(self, *, latent: bool = False) -> pm.Model:
        """The model in PyMC, ready for ``pm.sample``. Its parameters have the names and priors of `priors`.

        Parameters
        ----------
        latent : bool
            If False, the true values are integrated out, and one observed variable holds each unit's likelihood. The
            rule is one step finer than is accurate around the posterior's mode. If True, the model is generative: each
            true value is a variable ``true[x]``, its readings are observed as ``reading[x]``, and the outcome under
            its own name. That one can be simulated from, drawn, intervened on and extended.

        Returns
        -------
        pymc.Model

        Examples
        --------
        >>> sorted(variable.name for variable in model.to_pymc().free_RVs)
        ['Intercept', 'sigma', 'true_intercept[x]', 'true_sd[x]', 'x']
        >>> generative = model.to_pymc(latent=True)
        >>> generative.free_RVs[-1].name, [variable.name for variable in generative.observed_RVs]
        ('true[x]', ['reading[x]', 'y'])
        """
        if not isinstance(latent, bool | np.bool_):
            raise ModelError(f"latent is True or False here, not {latent!r}.")
        model = fittable(self)
        model.refuse_under_survey("to_pymc(), whose intervals would ignore the design,")
        if latent:
            return self._bayesme_generative()
        blocks = self._blocks(self._bayesme_level())
        units = sum(len(block.units) for block in blocks)
        name, observed = next(iter(self._observations.observed.items()))
        # Where the likelihood's units are not those observed, as with groups, zeros and numbers stand in.
        values = np.nan_to_num(observed.reshape(units, -1)[:, 0]) if len(observed) == units else np.zeros(units)
        labels = model.left_out.labels if len(model.left_out.labels) == units else pd.RangeIndex(units)
        return integrated_model(self._space, blocks, labels, name, values)

    def _bayesme_level(self) -> int:
        """Return the level of the rule to export."""
        with stage("Preparing"), explained():
            return 1 + settle(self._bayesme_likelihood(), 0, np.random.default_rng(0), priors=True).level

    def _page(self) -> Page:
        return fittable(self).page()


def fittable(model: Model) -> Fittable:
    """Return the record that fitting and the workflow take. It is kept until one of the model's attributes is set."""
    if "_bayesme_cached" not in vars(model):
        vars(model)["_bayesme_cached"] = model._bayesme_fittable()
    return vars(model)["_bayesme_cached"]


def set_space(model: Model, space: ParameterSpace) -> None:
    model._space = space


def fit_from(model: Model, results: Results) -> Fit:
    return model._bayesme_fit(results)
