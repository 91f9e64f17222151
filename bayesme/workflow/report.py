"""One self-contained page on a fit, for readers who run no Python."""

import base64
import io
import os
import platform
import re
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from typing import Any

import jinja2
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayesme import __version__
from bayesme.core.bayesian import BayesianFit
from bayesme.core.display import readable
from bayesme.core.exceptions import DataWarning, silenced
from bayesme.core.fit import COLUMNS, Fit
from bayesme.core.verdict import Verdict
from bayesme.inference.progress import stage
from bayesme.io.files import write_whole
from bayesme.workflow.estimates import check_fits, compare_estimates

_HEADINGS = {"sd": "SD", "lower": "95% from", "upper": "to", "ess": "ESS", "r_hat": "R-hat", "mc_se": "Monte Carlo SE"}


def _picture(draw: Callable[[], Figure]) -> dict[str, Any]:
    figure, content = draw(), io.BytesIO()
    # The page itself says if the fit is doubtful.
    figure.suptitle("")
    figure.savefig(content, format="png", dpi=160, metadata={"Software": None})
    plt.close(figure)
    return {"data": base64.b64encode(content.getvalue()).decode(), "width": round(figure.get_figwidth() * 96)}


def _table(table: pd.DataFrame) -> dict[str, Any]:
    shown = readable(table)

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


def _baselines(names: Sequence[str], frame: pd.DataFrame) -> list[str]:
    """A sentence for each categorical covariate, on the one category that has no coefficient."""
    coded: dict[str, set[str]] = {}
    for name in names:
        if match := re.fullmatch(r"(?:C\()?`?([^`,:]+?)`?(?:,.*\)|\))?\[T\.([^]]*)\]", name):
            coded.setdefault(match[1], set()).add(match[2])
    left = {name: {*map(str, frame[name].dropna().unique())} - own for name, own in coded.items() if name in frame}
    return [f"Each category of {name} is compared with {min(own)}." for name, own in left.items() if len(own) == 1]


def _answer(fit: Fit, per: Mapping[str, float] | None) -> tuple[list[str], list[pd.DataFrame]]:
    """Sentences on the leading quantities, and the tables behind them."""
    model, summary = fit.model, pd.DataFrame(fit.summary())[COLUMNS]
    main = summary.loc[fit._main]
    totals, slopes = fit._total_names, fit._slopes
    portrait = model._portrait()
    leading = (
        totals[:1]
        or [name for name in slopes if name.partition("[")[0] in portrait.readings][:3]
        or slopes[:3]
        or list(main.index[:1])
    )
    ratios = pd.DataFrame(fit.ratios(per)) if per or (model._ratio and slopes) else None
    sentences = []
    for name in leading:
        is_ratio = ratios is not None and name in ratios.index
        row = readable(ratios if ratios is not None and is_ratio else main).loc[name]
        step = f", per {row['per']}," if is_ratio and "[" not in name else ""
        subject = (
            f"The {model._ratio} for {name}{step}"
            if is_ratio
            else f"The coefficient of {name}"
            if name in slopes
            else name
        )
        sentences.append(f"{subject} is {row['estimate']} (95% interval {row['lower']} to {row['upper']}).")
    sentences += [] if totals else _baselines(slopes, portrait.frame)
    if ratios is None:
        return sentences, [main]
    return sentences, [
        *([main.loc[totals]] if totals else []),
        ratios.rename_axis(index=model._ratio),
    ]


def _data(fit: Fit) -> pd.DataFrame:
    rows = {}
    for name, values in fit.model._observations.observed.items():
        known = values[np.isfinite(values)]
        rows[name] = [
            len(known),
            *((known.mean(), known.std(), known.min(), known.max()) if len(known) else [np.nan] * 4),
        ]
    return pd.DataFrame(rows.values(), pd.Index(rows, name="column"), ["values", "mean", "SD", "least", "most"])


def _verdict(title: str, verdict: Verdict) -> dict[str, Any]:
    table = verdict.table[list(verdict._columns or verdict.table.columns)]
    return {"title": title, "ok": verdict.ok, "message": verdict.message, "table": _table(table)}


def _methods(fit: Fit, others: Mapping[str, Fit]) -> str:
    sentences = [fit.model._account().method]
    if isinstance(fit, BayesianFit):
        chains, draws, _ = fit._chains.values.shape
        how = (
            "the No-U-Turn sampler"
            if fit.sampler == "nuts"
            else "Metropolis sampling from a proposal fitted at the posterior mode"
        )
        sentences.append(
            f"The posterior was drawn by {how}, in {chains} chains of {draws:,} draws, with the true values "
            "integrated out numerically and the priors listed above. We report posterior medians and equal-tailed "
            "95% intervals."
        )
    else:
        sentences += fit._notes()
    if others:
        sentences.append(f"For comparison we also fitted: {', '.join(others)}.")
    return " ".join([*sentences, f"The analysis used bayesme {__version__}, with seed {fit.seed}."])


def page(fit: Fit, others: Mapping[str, Fit] | None, per: Mapping[str, float] | None) -> str:
    model, account = fit.model, fit.model._account()
    if others is None:
        wanted = ["naive", *[method for method in account.references if method in model.methods][:1]]
        others = {m: own for m in wanted if m != fit.method and (own := model._quiet_fit(m, fit.seed)) is not None}
    elif others != {}:
        check_fits(others)
    others = {name: own for name, own in others.items() if own is not fit}
    sentences, answers = _answer(fit, per)
    comparison = compare_estimates(
        {fit.method if fit.method not in others else "this fit": fit, **others},
        parameters=fit._named("coefficient", "outcome")[:12],
    )
    verdicts = {}
    if isinstance(fit, BayesianFit):
        verdicts = {
            "Diagnostics": fit.diagnostics(),
            "Predictive checks": fit.check(),
            "Sensitivity to the priors": fit.prior_sensitivity(),
        }
    template = jinja2.Environment(
        loader=jinja2.PackageLoader("bayesme.workflow", "."), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    return template.get_template("report.html").render(
        title=model._title(),
        doubts=[str(caution) for caution in fit.warnings if not isinstance(caution, DataWarning)],
        reservations=[title for title, verdict in verdicts.items() if not verdict.ok and title != "Diagnostics"],
        notices=[str(caution) for caution in fit.warnings if isinstance(caution, DataWarning)],
        sentences=sentences,
        answers=[_table(table) for table in answers],
        picture=_picture(fit.plot),
        data=_table(_data(fit)),
        description=model._describe(),
        account=account,
        summary=_table(pd.DataFrame(fit.summary())),
        priors=_table(model.priors) if isinstance(fit, BayesianFit) else None,
        comparison=_table(pd.DataFrame(comparison).rename_axis(index=["parameter", "method"])) if others else None,
        comparison_picture=_picture(comparison.plot) if others else None,
        comparison_notes=[
            f"{name}: {caution}"
            for name, own in others.items()
            for caution in own.warnings
            if str(caution) not in map(str, fit.warnings)
        ],
        verdicts=[_verdict(title, verdict) for title, verdict in verdicts.items()],
        notes=fit._notes(),
        methods=_methods(fit, others),
        versions={"bayesme": __version__, "Python": platform.python_version()}
        | {name: version(name) for name in ("PyMC", "PyTensor", "ArviZ", "NumPy")},
        seed=fit.seed,
    )


def report(
    fit: Fit, path: str | os.PathLike[str], others: Mapping[str, Fit] | None, per: Mapping[str, float] | None
) -> None:
    # Whatever there is to say is said on the page.
    with stage("Writing the report"), silenced():
        text = page(fit, others, per)
    write_whole(path, text.encode())
