"""One self-contained page on a fit, for readers who run no Python."""

import base64
import io
import os
import platform
from collections.abc import Callable, Collection, Mapping
from functools import partial
from importlib.metadata import version
from itertools import pairwise
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayesme.base.display import rounded
from bayesme.base.exceptions import DataWarning, silenced
from bayesme.base.files import refuse_to_replace, write_whole
from bayesme.base.parameters.priors import prior_table
from bayesme.base.progress import stage
from bayesme.base.verdict import Verdict, shown_table
from bayesme.base.version import __version__
from bayesme.data import source
from bayesme.workflow.checks.catalogue import predictive_checks
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.fits.fittable import Fittable
from bayesme.workflow.fits.fitting import quiet_fit
from bayesme.workflow.fits.frequentist import ratios_from_logs
from bayesme.workflow.fits.prediction import COLUMNS
from bayesme.workflow.fits.results import Results
from bayesme.workflow.plots import plot
from bayesme.workflow.power_scaling import prior_sensitivity
from bayesme.workflow.predictive import check
from bayesme.workflow.prose.description import describe_model
from bayesme.workflow.prose.methods import methods_text
from bayesme.workflow.prose.phrases import MethodsText
from bayesme.workflow.report import wording
from bayesme.workflow.report.row_positions import by_position
from bayesme.workflow.side_by_side import plot_estimates, side_by_side

_HEADINGS = {"sd": "SD", "lower": "95% from", "upper": "to", "ess": "ESS", "r_hat": "R-hat", "mc_se": "Monte Carlo SE"}
_DIAGNOSTICS = "Diagnostics"


def _picture(draw: Callable[[], Figure]) -> dict[str, Any]:
    figure = draw()
    content = io.BytesIO()
    # The page itself says if the fit is doubtful.
    figure.suptitle("")
    figure.savefig(content, format="png", dpi=160, metadata={"Software": None})
    plt.close(figure)
    return {"data": base64.b64encode(content.getvalue()).decode(), "width": round(figure.get_figwidth() * 96)}


def _cell_text(cell: Any) -> str:
    if isinstance(cell, bool | np.bool_):
        return "yes" if cell else "NO"
    if isinstance(cell, float):
        return f"{cell:.3g}" if abs(cell) < 1000 else f"{cell:,.0f}"
    return str(cell)


def _row_labels(index: pd.Index) -> list[tuple[Any, ...]]:
    """Return each row's labels. Under several levels, the first is blank where it repeats the row above."""
    labels = [label if isinstance(label, tuple) else (label,) for label in index]
    shown = labels[:1]
    for above, label in pairwise(labels):
        repeats = len(label) > 1 and label[0] == above[0]
        shown.append(("", *label[1:]) if repeats else label)
    return shown


def _table(table: pd.DataFrame, *, ratios: bool = False) -> dict[str, Any]:
    """Return a table's headings and rows as text, for the template."""
    shown = rounded(table, ratios=ratios) if "estimate" in table else table
    cells = [[_cell_text(cell) for cell in row] for row in shown.itertuples(index=False)]
    return {
        "names": [name or "" for name in shown.index.names],
        "columns": [_HEADINGS.get(name, name) for name in shown.columns],
        "rows": list(zip(_row_labels(shown.index), cells, strict=True)),
    }


def _leading_names(fit: Results, error_prone: Collection[str]) -> list[str]:
    """Return the few quantities with which the report opens."""
    if fit.total_names:
        return fit.total_names[:1]
    slopes = fit.slopes
    error_prone_slopes = [name for name in slopes if name.partition("[")[0] in error_prone]
    return error_prone_slopes[:3] or slopes[:3] or fit.main[:1]


def _answer(fit: Results, ratios: pd.DataFrame | None) -> tuple[list[str], list[dict[str, Any]]]:
    """Return sentences on the leading quantities, and the tables behind them."""
    model = fit.model
    checks = predictive_checks(model.built)
    main = pd.DataFrame(fit.summary()).loc[fit.main, COLUMNS]
    totals = fit.total_names
    slopes = fit.slopes

    sentences = []
    for name in _leading_names(fit, checks.readings):
        if ratios is not None and name in ratios.index:
            row = rounded(ratios, ratios=True).loc[name]
            increment = "" if "[" in name else f", per {row['per']},"
            subject = f"The {model.ratio} for {name}{increment}"
        else:
            row = rounded(main, ratios=False).loc[name]
            subject = f"The coefficient of {name}" if name in slopes else name
        sentences.append(f"{subject} is {row['estimate']} (95% interval {row['lower']} to {row['upper']}).")
    if not totals:
        sentences += wording.baselines(slopes, checks.frame)

    if ratios is None:
        return sentences, [_table(main)]
    tables = [_table(main.loc[totals])] if totals else []
    tables.append(_table(ratios.rename_axis(index=model.ratio), ratios=True))
    return sentences, tables


def _comparison(fit: Results, others: Mapping[str, Results], ratios: pd.DataFrame | None) -> dict[str, Any]:
    """Return the tables and the picture of the fits side by side, on the scale of the answer."""
    label = "this fit" if fit.method in others else fit.method
    names = fit.main if ratios is None else [*fit.total_names, *ratios.index]
    table = side_by_side({label: fit, **others}, names[:12], 0.95).rename_axis(index=["parameter", "method"])
    tables = []
    titles = {}
    if ratios is None:
        tables.append(_table(table))
    else:
        increments = ratios["per"].reindex(table.index.get_level_values("parameter")).to_numpy()
        is_slope = ~np.isnan(increments)
        total_rows = table[~is_slope]
        ratio_rows = ratios_from_logs(table[is_slope], increments[is_slope]).assign(per=increments[is_slope])
        if len(total_rows):
            tables.append(_table(total_rows))
        if len(ratio_rows):
            tables.append(_table(ratio_rows.rename_axis(index=[fit.model.ratio, "method"]), ratios=True))
        table = pd.concat([total_rows, ratio_rows])
        for name, increment in ratios["per"].items():
            per = "" if "[" in name and increment == 1 else f" per {increment:g}"
            titles[name] = f"{name}: {fit.model.ratio}{per}"
    return {"tables": tables, "picture": _picture(lambda: plot_estimates(table, 0.95, doubtful=False, ratios=titles))}


def _comparison_notes(fit: Results, others: Mapping[str, Results]) -> list[str]:
    """Return the other fits' warnings, but for those that this fit has too."""
    already_shown = {str(caution) for caution in fit.warnings}
    return [
        f"{name}: {by_position(other.model, str(caution))}"
        for name, other in others.items()
        for caution in other.warnings
        if str(caution) not in already_shown
    ]


def _default_others(fit: Results, described: MethodsText) -> dict[str, Results]:
    """Fit the naive estimator and the design's first reference estimator that applies."""
    compared_methods = [method for method in described.compared_methods if method in fit.model.methods]
    others = {}
    for method in ["naive", *compared_methods[:1]]:
        if method == fit.method:
            continue
        other = quiet_fit(fit.model, method, fit.seed)
        if other is not None:
            others[method] = other
    return others


def _files(fit: Results) -> list[str]:
    """Return the names of the files from which the model's tables were read."""
    names = [source.file_name(table) for table in (fit.model.table, *fit.model.arguments.values())]
    return list(dict.fromkeys(name for name in names if name))


def _run_checks(fit: Results) -> dict[str, Verdict]:
    """Return the verdicts of the checks that apply to this fit, by title."""
    if not isinstance(fit, BayesianResults):
        return {}
    verdicts = {_DIAGNOSTICS: fit.diagnostics()}
    if fit.model.sampling is None:
        verdicts["Predictive checks"] = check(fit, 500, fit.seed)
        verdicts["Sensitivity to the priors"] = prior_sensitivity(fit)
    return verdicts


def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("PyMC", "PyTensor", "ArviZ", "NumPy")}
    return {"bayesme": __version__, "Python": platform.python_version(), **libraries}


def _verdict(title: str, verdict: Verdict, model: Fittable) -> dict[str, Any]:
    table = shown_table(verdict)
    if "p" in table:
        # No simulation was as extreme, and 500 of them cannot show a smaller p.
        table = table.assign(p=[f"{p:.2g}" if p else "< 0.004" for p in table["p"]])
    return {"title": title, "ok": verdict.ok, "message": by_position(model, verdict.message), "table": _table(table)}


def page(fit: Results, others: Mapping[str, Results] | None, per: Mapping[str, float] | None) -> tuple[str, list[str]]:
    """Return the HTML, and the titles of the checks that were not passed."""
    model = fit.model
    described = methods_text(model.built)
    if per is None:
        per = fit.report_per
    if others is None:
        others = _default_others(fit, described) if fit.report_others is None else fit.report_others
    others = {name: other for name, other in others.items() if other is not fit}

    ratios = None
    estimates = pd.DataFrame(fit.summary())
    if per or (model.ratio and fit.slopes):
        ratios = pd.DataFrame(fit.ratios(per))
        # A slope is given on one scale only.
        estimates = estimates.drop(index=ratios.index)
    sentences, answers = _answer(fit, ratios)

    verdicts = _run_checks(fit)
    reservations = [title for title, verdict in verdicts.items() if not verdict.ok and title != _DIAGNOSTICS]
    examined = ["convergence diagnostics", "posterior predictive checks", "sensitivity to the priors"][: len(verdicts)]
    methods, citations = wording.methods(fit, others, described, examined)
    categorical = [] if model.formula is None else [*model.formula.declared]

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayesme.workflow.report", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    text = environment.get_template("report.html").render(
        title=model.title,
        doubts=[by_position(model, str(caution)) for caution in fit.warnings if not isinstance(caution, DataWarning)],
        reservations=reservations,
        files=_files(fit),
        date=fit.date,
        version=fit.version,
        ratio=None if ratios is None else model.ratio,
        notices=[by_position(model, str(caution)) for caution in fit.warnings if isinstance(caution, DataWarning)],
        sentences=sentences,
        answers=answers,
        picture=_picture(partial(plot, fit)),
        data=_table(wording.variables(model.variables, categorical)),
        description=describe_model(model.built),
        account=described,
        summary=_table(estimates) if len(estimates) else None,
        priors=_table(prior_table(model.space)) if isinstance(fit, BayesianResults) else None,
        comparison=_comparison(fit, others, ratios) if others else None,
        comparison_notes=_comparison_notes(fit, others),
        verdicts=[_verdict(title, verdict, model) for title, verdict in verdicts.items()],
        notes=fit.notes(),
        methods=methods,
        citations=citations,
        versions=_versions(),
        seed=fit.seed,
    )
    return text, reservations


def _is_page(path: Path) -> bool:
    """Return whether a file is named as a web page, or begins as a report does."""
    with path.open("rb") as file:
        return path.suffix.lower() in (".html", ".htm") or file.read(100).lstrip().startswith(b"<!doctype html>")


def check_destination(path: str | os.PathLike[str]) -> None:
    """Refuse a path that holds any file but a page."""
    refuse_to_replace(path, _is_page, "a page", "report.html")


def write_report(
    fit: Results, path: str | os.PathLike[str], others: Mapping[str, Results] | None, per: Mapping[str, float] | None
) -> list[str]:
    """Write the page, and return the titles of the checks that were not passed."""
    check_destination(path)
    # Whatever there is to say is said on the page.
    with stage("Writing the report"), silenced():
        text, reservations = page(fit, others, per)
    write_whole(path, text.encode())
    return reservations
