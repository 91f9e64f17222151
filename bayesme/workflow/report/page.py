"""One self-contained page on a fit, for readers who run no Python."""

import base64
import io
import os
import platform
from collections.abc import Callable, Mapping
from functools import partial
from importlib.metadata import version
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
from bayesme.workflow.fits.bayesian import BayesianResults
from bayesme.workflow.fits.fitting import quiet_fit
from bayesme.workflow.fits.prediction import COLUMNS
from bayesme.workflow.fits.results import Results
from bayesme.workflow.fits.specification import Specification
from bayesme.workflow.plots import plot
from bayesme.workflow.power_scaling import prior_sensitivity
from bayesme.workflow.predictive import check
from bayesme.workflow.report import wording
from bayesme.workflow.report.row_positions import by_position
from bayesme.workflow.side_by_side import plot_estimates, side_by_side

_HEADINGS = {"sd": "SD", "lower": "95% from", "upper": "to", "ess": "ESS", "r_hat": "R-hat", "mc_se": "Monte Carlo SE"}


def _picture(draw: Callable[[], Figure]) -> dict[str, Any]:
    figure, content = draw(), io.BytesIO()
    # The page itself says if the fit is doubtful.
    figure.suptitle("")
    figure.savefig(content, format="png", dpi=160, metadata={"Software": None})
    plt.close(figure)
    return {"data": base64.b64encode(content.getvalue()).decode(), "width": round(figure.get_figwidth() * 96)}


def _table(table: pd.DataFrame, *, ratios: bool = False) -> dict[str, Any]:
    shown = rounded(table, ratios=ratios) if "estimate" in table else table

    def text(cell: Any) -> str:
        if isinstance(cell, bool | np.bool_):
            return "yes" if cell else "NO"
        return (f"{cell:.3g}" if abs(cell) < 1000 else f"{cell:,.0f}") if isinstance(cell, float) else str(cell)

    labels = [label if isinstance(label, tuple) else (label,) for label in shown.index]
    # Under two levels, the first is written once.
    labels = [
        ("" if i and len(own) > 1 and own[0] == labels[i - 1][0] else own[0], *own[1:]) for i, own in enumerate(labels)
    ]
    rows = [(own, [text(cell) for cell in row]) for own, row in zip(labels, shown.itertuples(index=False), strict=True)]
    return {
        "names": [name or "" for name in shown.index.names],
        "columns": [_HEADINGS.get(name, name) for name in shown.columns],
        "rows": rows,
    }


def _answer(fit: Results, ratios: pd.DataFrame | None) -> tuple[list[str], list[dict[str, Any]]]:
    """Sentences on the leading quantities, and the tables behind them."""
    model, summary = fit.model, pd.DataFrame(fit.summary())[COLUMNS]
    main = summary.loc[fit.main]
    totals, slopes = fit.total_names, fit.slopes
    checks = model.predictive_checks()
    leading = (
        totals[:1]
        or [name for name in slopes if name.partition("[")[0] in checks.readings][:3]
        or slopes[:3]
        or list(main.index[:1])
    )
    sentences = []
    for name in leading:
        is_ratio = ratios is not None and name in ratios.index
        row = rounded(ratios if ratios is not None and is_ratio else main, ratios=is_ratio).loc[name]
        step = f", per {row['per']}," if is_ratio and "[" not in name else ""
        subject = (
            f"The {model.ratio} for {name}{step}"
            if is_ratio
            else f"The coefficient of {name}"
            if name in slopes
            else name
        )
        sentences.append(f"{subject} is {row['estimate']} (95% interval {row['lower']} to {row['upper']}).")
    sentences += [] if totals else wording.baselines(slopes, checks.frame)
    if ratios is None:
        return sentences, [_table(main)]
    sizes = [_table(main.loc[totals])] if totals else []
    return sentences, [*sizes, _table(ratios.rename_axis(index=model.ratio), ratios=True)]


def _comparison(fits: Mapping[str, Results], fit: Results, ratios: pd.DataFrame | None) -> dict[str, Any]:
    """The fits side by side, on the scale of the answer."""
    names = fit.main if ratios is None else [*fit.total_names, *ratios.index]
    table, titles = side_by_side(fits, names[:12], 0.95).rename_axis(index=["parameter", "method"]), {}
    if ratios is None:
        tables = [_table(table)]
    else:
        per = ratios["per"].reindex(table.index.get_level_values("parameter")).to_numpy()
        slopes = ~np.isnan(per)
        with np.errstate(over="ignore"):
            scaled = np.exp(table.loc[slopes, ["estimate", "lower", "upper"]].mul(per[slopes], axis=0))
        ends = scaled[["lower", "upper"]]
        scaled = scaled.assign(lower=ends.min(axis=1), upper=ends.max(axis=1), per=per[slopes])
        tables = [_table(table[~slopes])] if not slopes.all() else []
        tables += [_table(scaled.rename_axis(index=[fit.model.ratio, "method"]), ratios=True)] if slopes.any() else []
        table = pd.concat([table[~slopes], scaled])
        titles = {
            name: f"{name}: {fit.model.ratio}" + ("" if "[" in name and step == 1 else f" per {step:g}")
            for name, step in ratios["per"].items()
        }
    return {"tables": tables, "picture": _picture(lambda: plot_estimates(table, 0.95, doubtful=False, ratios=titles))}


def _files(fit: Results) -> list[str]:
    tables = [fit.model.table, *fit.model.arguments.values()]
    return list(dict.fromkeys(filter(None, map(source.file_name, tables))))


def _verdict(title: str, verdict: Verdict, model: Specification) -> dict[str, Any]:
    table = shown_table(verdict)
    if "p" in table:
        # No simulation was as extreme, and 500 of them cannot show a smaller p.
        table = table.assign(p=[f"{p:.2g}" if p else "< 0.004" for p in table["p"]])
    return {"title": title, "ok": verdict.ok, "message": by_position(model, verdict.message), "table": _table(table)}


def page(fit: Results, others: Mapping[str, Results] | None, per: Mapping[str, float] | None) -> tuple[str, list[str]]:
    """The HTML, and the titles of the checks that were not passed."""
    model, described = fit.model, fit.model.methods_text()
    others, per = fit.report_others if others is None else others, fit.report_per if per is None else per
    if others is None:
        wanted = ["naive", *[method for method in described.references if method in model.methods][:1]]
        others = {m: own for m in wanted if m != fit.method and (own := quiet_fit(model, m, fit.seed)) is not None}
    others = {name: own for name, own in others.items() if own is not fit}
    ratios = pd.DataFrame(fit.ratios(per)) if per or (model.ratio and fit.slopes) else None
    sentences, answers = _answer(fit, ratios)
    fits = {fit.method if fit.method not in others else "this fit": fit, **others}
    verdicts = {}
    if isinstance(fit, BayesianResults):
        verdicts["Diagnostics"] = fit.diagnostics()
        if model.sampling is None:
            verdicts["Predictive checks"] = check(fit, 500, fit.seed)
            verdicts["Sensitivity to the priors"] = prior_sensitivity(fit)
    checks = ["convergence diagnostics", "posterior predictive checks", "sensitivity to the priors"][: len(verdicts)]
    methods, citations = wording.methods(fit, others, described, checks)
    reservations = [title for title, verdict in verdicts.items() if not verdict.ok and title != "Diagnostics"]
    # A slope is given on one scale only.
    rest = pd.DataFrame(fit.summary()).drop(index=[] if ratios is None else ratios.index)
    declared = [] if model.formula is None else [*model.formula.declared]
    template = jinja2.Environment(
        loader=jinja2.PackageLoader("bayesme.workflow.report", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    text = template.get_template("report.html").render(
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
        data=_table(wording.variables(model.variables, declared)),
        description=model.description(),
        account=described,
        summary=_table(rest) if len(rest) else None,
        priors=_table(prior_table(model.space)) if isinstance(fit, BayesianResults) else None,
        comparison=_comparison(fits, fit, ratios) if others else None,
        comparison_notes=[
            f"{name}: {by_position(own.model, str(caution))}"
            for name, own in others.items()
            for caution in own.warnings
            if str(caution) not in map(str, fit.warnings)
        ],
        verdicts=[_verdict(title, verdict, model) for title, verdict in verdicts.items()],
        notes=fit.notes(),
        methods=methods,
        citations=citations,
        versions={"bayesme": __version__, "Python": platform.python_version()}
        | {name: version(name) for name in ("PyMC", "PyTensor", "ArviZ", "NumPy")},
        seed=fit.seed,
    )
    return text, reservations


def _is_page(path: Path) -> bool:
    """Return whether it is named as a web page, or begins as a report does."""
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
