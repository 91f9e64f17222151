"""One description of a model or a fit, rendered as text or as HTML."""

import html
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesme.base.exceptions import harmless

_ALERT_STYLE = "border-left: 4px solid #d55e00; padding: 0.2em 0.7em; margin: 0.5em 0; max-width: 50em"


def readable(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table as text, with as many decimals in each row as its estimate's uncertainty earns."""
    if "estimate" not in table:
        return table
    scale = table["sd"] if "sd" in table else (table["upper"] - table["lower"]) / 4
    scale = scale.where(np.isfinite(scale) & (scale > 0), table["estimate"].abs() / 100)
    scale = scale.fillna(1).clip(1e-300, 1e300)
    decimals = (2 - np.floor(np.log10(scale.to_numpy(dtype=float)))).astype(int)
    shown = pd.DataFrame(table).astype(object)
    for name in table.columns.intersection(["estimate", "sd", "lower", "upper", "mc_se"]):
        shown[name] = [
            f"{value:.{max(places, 0)}f}" if places <= 8 and abs(value) < 1e10 else f"{value:.4g}"
            for value, places in zip(table[name], decimals, strict=True)
        ]
    for name, pattern in (("ess", "{:.0f}"), ("r_hat", "{:.3f}"), ("per", "{:g}")):
        if name in table:
            shown[name] = table[name].map(pattern.format)
    return shown


def rounded(table: pd.DataFrame, *, ratios: bool = False) -> pd.DataFrame:
    """Return the table as a paper gives it: to two significant digits of the interval's width.

    With `ratios`, each value also keeps at least two significant digits of its own.
    """
    width = 2 * np.fmin(table["estimate"] - table["lower"], table["upper"] - table["estimate"])
    width = width.where(width > 0, table["upper"] - table["lower"])
    width = width.where(np.isfinite(width) & (width > 0), table["estimate"].abs() / 10).fillna(1).replace(0, 1)

    def text(value: float, scale: float) -> str:
        if ratios and value > 0:
            scale = min(scale, value)
        places = 1 - int(np.floor(np.log10(np.clip(scale, 1e-300, 1e300))))
        if places > 8 or not abs(value) < 1e10:
            return f"{value:.3g}"
        return f"{round(value, places) + 0.0:,.{max(places, 0)}f}"

    shown = readable(table)
    for name in table.columns.intersection(["estimate", "lower", "upper"]):
        shown[name] = [text(value, scale) for value, scale in zip(table[name], width, strict=True)]
    for name in table.columns.intersection(["sd", "mc_se"]):
        shown[name] = [text(value, value if value > 0 else 1) for value in table[name]]
    return shown


def _alert_text(cautions: Sequence[Warning]) -> list[str]:
    return [textwrap.fill(f"{type(caution).__name__}: {caution}", 100, subsequent_indent="  ") for caution in cautions]


def _alert_html(cautions: Sequence[Warning]) -> list[str]:
    return [
        f'<div style="{_ALERT_STYLE}"><b>{type(caution).__name__}:</b> {html.escape(str(caution))}</div>'
        for caution in cautions
    ]


def _without_mathjax(parts: Sequence[str]) -> str:
    """Join pieces of HTML in a block where MathJax does not read a $ in a column's name as the start of a formula."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


@dataclass(frozen=True)
class Page:
    """A title, warnings, and headed sections that are lines of text or a table."""

    title: str
    cautions: Sequence[Warning]
    sections: Sequence[tuple[str, Sequence[str] | pd.DataFrame]]

    def text(self) -> str:
        parts = ["\n".join([self.title, *_alert_text(self.cautions)])]
        for heading, body in self.sections:
            if isinstance(body, pd.DataFrame):
                content = readable(body).to_string(index_names=False)
            else:
                content = "\n".join(textwrap.fill(line, 98, subsequent_indent="  ") for line in body)
            parts.append(f"{heading}\n{textwrap.indent(content, '  ')}")
        return harmless("\n\n".join(parts))

    def html(self) -> str:
        parts = [f"<p><b>{html.escape(self.title)}</b></p>", *_alert_html(self.cautions)]
        for heading, body in self.sections:
            parts.append(f'<p style="margin: 0.8em 0 0.2em"><b>{html.escape(heading)}</b></p>')
            if isinstance(body, pd.DataFrame):
                parts.append(readable(body).to_html(index_names=False, border=0))
            else:
                lines = "<br>".join(map(html.escape, body))
                parts.append(f'<p style="margin: 0 0 0 1em; max-width: 50em">{lines}</p>')
        return _without_mathjax(parts)


class Printable:
    """Prints its `_page` in a terminal and in a notebook."""

    def _page(self) -> Page:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()


class _CautionedFrame(pd.DataFrame):
    """A table of results that prints its fit's warnings beneath it."""

    _metadata = ["_cautions"]  # noqa: RUF012
    _cautions: Sequence[Warning] = ()

    @property
    def _constructor(self) -> Any:
        return _CautionedFrame

    def __repr__(self) -> str:
        return harmless("\n".join([super().__repr__(), *_alert_text(self._cautions)]))

    def _repr_html_(self) -> str:
        return "".join([super()._repr_html_() or "", *_alert_html(self._cautions)])


def with_warnings(table: pd.DataFrame, cautions: Sequence[Warning]) -> pd.DataFrame:
    frame = _CautionedFrame(table)
    frame._cautions = tuple(cautions)
    return frame


class Report(pd.DataFrame):
    """A table across fits, with a sentence on what it shows and a plot. What is computed from it is a plain frame."""

    _internal_names_set = pd.DataFrame._internal_names_set | {
        "message",
        "warnings",
        "fits",
        "reaches_zero",
        "holds",
        "score",
        "_draw",
    }
    message: str = ""
    warnings: Sequence[Warning] = ()
    _draw: Callable[[], Any]

    @property
    def table(self) -> pd.DataFrame:
        """The plain frame."""
        return pd.DataFrame(self)

    def plot(self) -> Any:
        """Draw the table, and return the Matplotlib figure."""
        return self._draw()

    def __repr__(self) -> str:
        return report_text(self, self.warnings)

    def _repr_html_(self) -> str:
        parts = [readable(self.table).to_html(float_format="{:.2f}".format, border=0)]
        if self.message:
            parts.append(f'<p style="max-width: 50em">{html.escape(self.message)}</p>')
        return _without_mathjax([*parts, *_alert_html(self.warnings)])


def make_report(
    table: pd.DataFrame, message: str, cautions: Sequence[Warning], draw: Callable[[], Any], **attributes: Any
) -> Report:
    report: Any = Report(table)
    vars(report).update(message=message, warnings=tuple(cautions), _draw=draw, **attributes)
    return report


def report_text(report: Report, cautions: Sequence[Warning]) -> str:
    """Return the table and its message, with these warnings beneath them."""
    lines = [readable(report.table).to_string(float_format="{:.2f}".format)]
    if report.message.strip():
        lines.append(textwrap.fill(report.message, 100))
    return harmless("\n".join([*lines, *_alert_text(cautions)]))
