"""An analysis file: a design's constructor arguments in TOML, with the methods to fit and a seed."""

import inspect
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import bayesme as bm
from bayesme.api.model import fittable
from bayesme.api.storage.kept_columns import columns_to_keep
from bayesme.base.arguments import choose, choose_seed
from bayesme.base.exceptions import DataError, ModelError, listing, suggestion
from bayesme.base.files import as_path
from bayesme.cli.templates import DESIGNS
from bayesme.data.readers.text import decode
from bayesme.data.source import TableFile
from bayesme.formula.parsing import WHICH_WEIGHTS
from bayesme.model.error_models import ERROR_MODELS

# The keys of an analysis file that are no arguments of its design.
_FILE_KEYS = ("design", "methods", "seed", "per", "options", "read", "save")
_LAYOUTS = ("wide", "strings", "counts", "long", "inp")
_PATH_KEYS = ("data", "assays", "occasion_data", "table", "path")


def _table(value: Any, key: str, example: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ModelError(f"{key} must be a table, such as {example}; not {value!r}.")
    return dict(value)


def _check_keys(
    function: Callable[..., Any], given: Mapping[str, Any], where: str, *, also: tuple[str, ...] = (), skip: int = 0
) -> None:
    """Refuse a key that is neither an argument of `function` nor in `also`, and the lack of a required argument.

    The function's first `skip` arguments do not count.
    """
    parameters = list(inspect.signature(function).parameters.values())[skip:]
    named = [parameter for parameter in parameters if parameter.kind != parameter.VAR_KEYWORD]
    takes_any_keyword = len(named) < len(parameters)
    if not takes_any_keyword:
        for key in given:
            choose(f"key in {where}:", key, [*(parameter.name for parameter in named), *also])
    required = [parameter.name for parameter in named if parameter.default is parameter.empty]
    lacking = [name for name in required if name not in given]
    if lacking:
        hint = " If every column is exact, write errors = {}." if "errors" in lacking else ""
        raise ModelError(f"{where} lacks {listing(lacking)}. Add it.{hint}")


def _prior(value: Any, key: str) -> Any:
    """Return a table with a distribution as a Prior, and any other value as it is."""
    if not isinstance(value, dict):
        return value
    if "distribution" not in value:
        raise ModelError(
            f'The prior for {key} needs a distribution, as in {{distribution = "Normal", mu = 0, sigma = 1}}.'
        )
    settings = dict(value)
    distribution = settings.pop("distribution")
    return bm.Prior(distribution, **settings)


def _error(value: Any, key: str, reader: "_Reader") -> Any:
    settings = _table(value, key, '{model = "Classical", sd = 0.5}')
    model_name = settings.pop("model", "Classical")
    choose(f"error model in {key}:", model_name, ERROR_MODELS)
    error_model = getattr(bm, model_name)
    _check_keys(error_model, settings, key, also=("model",))
    for name, setting in settings.items():
        if name not in ("matrix", "validation"):
            settings[name] = _prior(setting, f"{key}.{name}")
    validation = settings.get("validation")
    if isinstance(validation, dict):
        _check_keys(bm.ValidationStudy, validation, f"{key}.validation")
        settings["validation"] = bm.ValidationStudy(**reader.resolve(validation))
    return error_model(**settings)


def _correlations(value: Any) -> dict[tuple[str, str], Any]:
    key, example = "error_correlation", "{fat = {kcal = 0.6}}"
    return {
        (first, second): _prior(setting, f"{key}.{first}.{second}")
        for first, partners in _table(value, key, example).items()
        for second, setting in _table(partners, key, example).items()
    }


def _true_value(value: Any, key: str) -> Any:
    if not isinstance(value, dict):
        return value
    _check_keys(bm.TrueValue, value, key)
    return bm.TrueValue(**value)


@dataclass(frozen=True)
class Analysis:
    model: "bm.Model"
    methods: list[str]
    seed: int
    options: Mapping[str, Mapping[str, Any]]
    inputs: list[Path]
    per: Mapping[str, float] | None
    save: Mapping[str, Any]


class _Reader:
    """Finds the files that an analysis names, and lists them in `inputs`."""

    def __init__(self, folder: Path, options: dict[str, Any]) -> None:
        _check_keys(bm.read_table, options, "[read]", skip=1)
        self._folder = folder
        self._options = options
        self.inputs: list[Path] = []

    def resolve(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Return the arguments with their paths taken from the analysis file's folder. [read] applies to `data`."""
        resolved = dict(arguments)
        for key in _PATH_KEYS:
            if key not in arguments:
                continue
            if not isinstance(arguments[key], str):
                raise ModelError(f'{key} must be the name of a file, such as "study.csv".')
            path = self._folder / as_path(arguments[key])
            self.inputs.append(path)
            resolved[key] = TableFile(path, self._options) if key == "data" else path
        return resolved

    def captures(self, value: Any) -> Any:
        settings = _table(value, "captures", '{layout = "strings", data = "study.csv", history = "ch"}')
        layout = settings.pop("layout", None)
        choose("layout of captures", layout, _LAYOUTS)
        build = getattr(bm.Captures, f"from_{layout}")
        _check_keys(build, settings, "[captures]", also=("layout",))
        return build(**self.resolve(settings))


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > 1_000_000:
            raise DataError(
                f"{path.name} is too large to be an analysis file. Name the data in one, which bayesme init writes."
            )
        return tomllib.loads(decode(path.read_bytes(), path.name, None, []))
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}. bayesme init writes an example.") from error
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ModelError(
            f"{path.name} is not valid TOML: {error}. Text needs quotation marks, and a Windows path single ones."
        ) from error


def _design(settings: Mapping[str, Any], file_name: str) -> tuple[Callable[..., "bm.Model"], dict[str, Any]]:
    """Return the design's class, and its arguments as the file has them."""
    if "design" not in settings:
        hints = "".join(f" Is {key!r} meant for it?" for key in settings if suggestion(key, ["design"]))
        raise ModelError(f"{file_name} lacks 'design', which is one of {listing(DESIGNS.values())}.{hints}")
    name = DESIGNS.get(str(settings["design"]), settings["design"])
    choose("design", name, DESIGNS.values())
    arguments = {key: value for key, value in settings.items() if key not in _FILE_KEYS}
    if "weights" in arguments:
        raise ModelError(f'{WHICH_WEIGHTS} In this file, write frequency = "n" or survey = {{weights = "w"}}.')
    if name == "CaptureRecapture" and "data" in arguments:
        raise ModelError(
            f"In {file_name}, move data under [captures], beside its layout. bayesme init capture shows how."
        )
    design = getattr(bm, name)
    _check_keys(design, arguments, file_name, also=_FILE_KEYS)
    return design, arguments


def _methods(settings: Mapping[str, Any], model: "bm.Model") -> list[str]:
    usual: list[str] = [method for method in ("bayes", "naive") if method in model.methods]
    methods = settings.get("methods", usual or [model.methods[0]])
    if not (isinstance(methods, list) and methods and all(isinstance(method, str) for method in methods)):
        raise ModelError(
            'methods must be a list such as ["bayes", "naive"]. The first is the one that is saved and reported.'
        )
    return list(dict.fromkeys(methods))


def _fit_options(settings: Mapping[str, Any], methods: list[str]) -> dict[str, dict[str, Any]]:
    by_method = _table(settings.get("options", {}), "options", "{bayes = {draws = 2000}}")
    options = {method: _table(value, f"options.{method}", "{draws = 2000}") for method, value in by_method.items()}
    for method in options:
        choose("method in [options]:", method, methods)
    return options


def _save_options(settings: Mapping[str, Any]) -> dict[str, Any]:
    options = _table(settings.get("save", {}), "save", "{log_likelihood = false}")
    _check_keys(bm.Fit.save, options, "[save]", skip=2)
    if not isinstance(options.get("log_likelihood", True), bool):
        raise ModelError("log_likelihood in [save] is true or false, with no quotation marks.")
    return options


def _with_objects(arguments: Mapping[str, Any], reader: _Reader) -> dict[str, Any]:
    """Return a design's arguments, with the objects that its TOML tables stand for in their place."""
    converted = dict(arguments)
    if "priors" in arguments:
        priors = _table(arguments["priors"], "priors", "{sigma = 1}")
        converted["priors"] = {name: _prior(value, name) for name, value in priors.items()}
    if "errors" in arguments:
        errors = _table(arguments["errors"], "errors", "{x = {sd = 1}}")
        converted["errors"] = {name: _error(value, f"errors.{name}", reader) for name, value in errors.items()}
    if "latent" in arguments and not isinstance(arguments["latent"], str):
        latent = _table(arguments["latent"], "latent", '{x = "lognormal"}')
        converted["latent"] = {name: _true_value(value, f"latent.{name}") for name, value in latent.items()}
    if "survey" in arguments:
        survey = _table(arguments["survey"], "survey", '{weights = "w"}')
        _check_keys(bm.Survey, survey, "survey")
        converted["survey"] = bm.Survey(**survey)
    if arguments.get("error_correlation", False) is not False:
        converted["error_correlation"] = _correlations(arguments["error_correlation"])
    if "error" in arguments:
        converted["error"] = _error(arguments["error"], "error", reader)
    return converted


def read_analysis(path: Path) -> Analysis:
    settings = _read_toml(path)
    design, arguments = _design(settings, path.name)
    save = _save_options(settings)
    reader = _Reader(path.parent, _table(settings.get("read", {}), "read", '{decimal = ","}'))
    arguments = _with_objects(arguments, reader)
    try:
        if "captures" in arguments:
            arguments["captures"] = reader.captures(arguments["captures"])
        model = design(**reader.resolve(arguments))
    except TypeError as error:
        raise ModelError(
            f"A value in {path.name} is of the wrong kind ({error}). Compare it with the file from bayesme init."
        ) from error
    methods = _methods(settings, model)
    options = _fit_options(settings, methods)
    # So that a mistake in the last method costs no waiting.
    for method in methods:
        fittable(model).check_request(method, options.get(method, {}))
    columns_to_keep(fittable(model), save.get("keep"))
    seed = choose_seed(settings.get("seed"))
    return Analysis(model, methods, seed, options, reader.inputs, settings.get("per"), save)
