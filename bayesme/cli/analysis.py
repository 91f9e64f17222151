"""An analysis file: a design's constructor arguments in TOML, with the methods to fit and a seed."""

import inspect
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import bayesme as bm
from bayesme.api.kept_columns import columns_to_keep
from bayesme.api.model import specification_of
from bayesme.base.arguments import choose, choose_seed
from bayesme.base.exceptions import DataError, ModelError, listing, suggestion
from bayesme.base.files import as_path
from bayesme.cli.templates import DESIGNS
from bayesme.data.readers.delimited import decode
from bayesme.data.source import TableFile
from bayesme.formula.parsing import WHICH_WEIGHTS
from bayesme.model.error_models import ERROR_MODELS

_OWN = ("design", "methods", "seed", "per", "options", "read", "save")
_LAYOUTS = ("wide", "strings", "counts", "long", "inp")
_TABLES = ("data", "assays", "occasion_data", "table")


def _table(value: Any, key: str, example: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ModelError(f"{key} must be a table, such as {example}; not {value!r}.")
    return dict(value)


def _check_keys(
    function: Callable[..., Any], given: Mapping[str, Any], where: str, *, also: tuple[str, ...] = (), skip: int = 0
) -> None:
    parameters = list(inspect.signature(function).parameters.values())[skip:]
    if not any(p.kind == p.VAR_KEYWORD for p in parameters):
        for key in given:
            choose(f"key in {where}:", key, [*(p.name for p in parameters), *also])
    if lacking := [
        p.name for p in parameters if p.default is p.empty and p.kind != p.VAR_KEYWORD and p.name not in given
    ]:
        raise ModelError(f"{where} lacks {listing(lacking)}. Add it.")


def _prior(value: Any, key: str) -> Any:
    """A table with a distribution is a Prior; anything else stands."""
    if not isinstance(value, dict):
        return value
    if "distribution" not in value:
        raise ModelError(
            f'The prior for {key} needs a distribution, as in {{distribution = "Normal", mu = 0, sigma = 1}}.'
        )
    return bm.Prior(value["distribution"], **{name: own for name, own in value.items() if name != "distribution"})


def _error(value: Any, key: str, reader: "_Reader") -> Any:
    settings = _table(value, key, '{model = "Classical", sd = 0.5}')
    choose(f"error model in {key}:", name := settings.pop("model", "Classical"), ERROR_MODELS)
    _check_keys(getattr(bm, name), settings, key, also=("model",))
    given = {own: x if own in ("matrix", "validation") else _prior(x, f"{key}.{own}") for own, x in settings.items()}
    if isinstance(study := given.get("validation"), dict):
        _check_keys(bm.ValidationStudy, study, f"{key}.validation")
        given["validation"] = bm.ValidationStudy(**reader.resolve(dict(study)))
    return getattr(bm, name)(**given)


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
    def __init__(self, folder: Path, options: dict[str, Any]) -> None:
        _check_keys(bm.read_table, options, "[read]", skip=1)
        self._folder, self._options, self.inputs = folder, options, list[Path]()

    def resolve(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """Paths are from the analysis file's own folder. [read] applies to the main table."""
        for key in (key for key in (*_TABLES, "path") if key in arguments):
            if not isinstance(arguments[key], str):
                raise ModelError(f'{key} must be the name of a file, such as "study.csv".')
            self.inputs.append(path := self._folder / as_path(arguments[key]))
            arguments[key] = path
            if key == "data":
                arguments[key] = TableFile(path, self._options)
        return arguments

    def captures(self, value: Any) -> Any:
        settings = _table(value, "captures", '{layout = "strings", data = "study.csv", history = "ch"}')
        choose("layout of captures", layout := settings.pop("layout", None), _LAYOUTS)
        build = getattr(bm.Captures, f"from_{layout}")
        _check_keys(build, settings, "[captures]", also=("layout",))
        return build(**self.resolve(settings))


def read_analysis(path: Path) -> Analysis:
    try:
        if path.stat().st_size > 1_000_000:
            raise DataError(
                f"{path.name} is too large to be an analysis file. Name the data in one, which bayesme init writes."
            )
        settings = tomllib.loads(decode(path.read_bytes(), path.name, None, []))
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}. bayesme init writes an example.") from error
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ModelError(
            f"{path.name} is not valid TOML: {error}. Text needs quotation marks, and a Windows path single ones."
        ) from error
    if "design" not in settings:
        near = "".join(f" Is {key!r} meant for it?" for key in settings if suggestion(key, ["design"]))
        raise ModelError(f"{path.name} lacks 'design', which is one of {listing(DESIGNS.values())}.{near}")
    design = DESIGNS.get(str(settings["design"]), settings["design"])
    choose("design", design, DESIGNS.values())
    arguments = {key: value for key, value in settings.items() if key not in _OWN}
    if "weights" in arguments:
        raise ModelError(f'{WHICH_WEIGHTS} In this file, write frequency = "n" or survey = {{weights = "w"}}.')
    if design == "CaptureRecapture" and "data" in arguments:
        raise ModelError(
            f"In {path.name}, move data under [captures], beside its layout. bayesme init capture shows how."
        )
    _check_keys(getattr(bm, design), arguments, path.name, also=_OWN)
    methods = settings.get("methods", ["bayes", "naive"])
    if not (isinstance(methods, list) and methods and all(isinstance(method, str) for method in methods)):
        raise ModelError(
            'methods must be a list such as ["bayes", "naive"]. The first is the one that is saved and reported.'
        )
    options = {
        method: _table(own, f"options.{method}", "{draws = 2000}")
        for method, own in _table(settings.get("options", {}), "options", "{bayes = {draws = 2000}}").items()
    }
    for method in options:
        choose("method in [options]:", method, methods)

    save = _table(settings.get("save", {}), "save", "{log_likelihood = false}")
    _check_keys(bm.Fit.save, save, "[save]", skip=2)
    if not isinstance(save.get("log_likelihood", True), bool):
        raise ModelError("log_likelihood in [save] is true or false, with no quotation marks.")

    reader = _Reader(path.parent, _table(settings.get("read", {}), "read", '{decimal = ","}'))
    if "priors" in arguments:
        arguments["priors"] = {
            name: _prior(own, name) for name, own in _table(arguments["priors"], "priors", "{sigma = 1}").items()
        }
    if "errors" in arguments:
        arguments["errors"] = {
            name: _error(own, f"errors.{name}", reader)
            for name, own in _table(arguments["errors"], "errors", "{x = {sd = 1}}").items()
        }
    if not isinstance(arguments.get("latent", ""), str):
        arguments["latent"] = {
            name: _true_value(own, f"latent.{name}")
            for name, own in _table(arguments["latent"], "latent", '{x = "lognormal"}').items()
        }
    if "survey" in arguments:
        _check_keys(bm.Survey, given := _table(arguments["survey"], "survey", '{weights = "w"}'), "survey")
        arguments["survey"] = bm.Survey(**given)
    if "error" in arguments:
        arguments["error"] = _error(arguments["error"], "error", reader)
    try:
        if "captures" in arguments:
            arguments["captures"] = reader.captures(arguments["captures"])
        model = getattr(bm, design)(**reader.resolve(arguments))
    except TypeError as error:
        raise ModelError(
            f"A value in {path.name} is of the wrong kind ({error}). Compare it with the file from bayesme init."
        ) from error
    # So that a mistake in the last method costs no waiting.
    for method in methods:
        specification_of(model).check_request(method, options.get(method, {}))
    columns_to_keep(specification_of(model), save.get("keep"))
    return Analysis(
        model,
        list(dict.fromkeys(methods)),
        choose_seed(settings.get("seed")),
        options,
        reader.inputs,
        settings.get("per"),
        save,
    )
