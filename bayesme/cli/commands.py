"""The `bayesme` command. Heavy imports wait inside the commands, so that --help answers at once."""

import shutil
import textwrap
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bayesme.base.arguments import choose
from bayesme.base.exceptions import BayesmeWarning, DataError, ModelError, harmless, listing
from bayesme.base.version import __version__
from bayesme.cli.templates import DATA, DESIGNS, analysis_file

if TYPE_CHECKING:
    from bayesme.api.fit import Fit
    from bayesme.workflow.fits.results import Results

CANNOT_WRITE, BAD_INPUT, NOT_TO_BE_TRUSTED = 1, 2, 3

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _complain(text: str) -> None:
    typer.echo(textwrap.fill(harmless(text), 100, break_long_words=False, break_on_hyphens=False), err=True)


@contextmanager
def _plainly() -> Iterator[None]:
    """Show errors and warnings as paragraphs, with no traceback."""
    said: set[str] = set()

    def show(message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if issubclass(category, BayesmeWarning) and str(message) not in said:
            said.add(str(message))
            _complain(f"{category.__name__}: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", BayesmeWarning)
        warnings.showwarning = show
        try:
            yield
        except (DataError, ModelError, OSError) as error:
            place = f": {error.filename}" if isinstance(error, OSError) and error.filename else ""
            _complain(f"Error: {getattr(error, 'strerror', None) or error}{place}")
            raise typer.Exit(CANNOT_WRITE if isinstance(error, OSError) else BAD_INPUT) from error


def _finish(fit: "Results", page: Path, written: list[Path]) -> None:
    """Write the report, and say what it found."""
    from bayesme.workflow.report.page import write_report

    with _plainly():
        reservations = write_report(fit, page, None, None)
    typer.echo(harmless(f"Wrote {', '.join(map(str, written))}"))
    if reservations:
        _complain(f"These checks were not passed: {'; '.join(reservations).lower()}. The report says how.")
    if fit.doubtful:
        _complain(f"The {fit.method!r} fit should not be trusted as it stands: see the top of the report.")
        raise typer.Exit(NOT_TO_BE_TRUSTED)


def _load_library() -> Any:
    import matplotlib

    import bayesme
    from bayesme.base.progress import stage

    matplotlib.use("Agg")
    with stage("Loading PyMC"):
        bayesme.Model  # noqa: B018
    return bayesme


def _write_summaries(path: Path, fits: Mapping[str, "Fit"]) -> None:
    import pandas as pd

    from bayesme.base.files import write_csv

    tables = {
        method: pd.DataFrame(fit.summary()).assign(warnings=" ".join(map(str, fit.warnings)))
        for method, fit in fits.items()
    }
    write_csv(path, pd.concat(tables, names=["method"]).reset_index())


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"bayesme {__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Bayesian measurement-error models.

    Exit codes: 0, done; 1, a file could not be written; 2, bad input; 3, the fit should not be trusted.
    """


@app.command()
def demo(seed: Annotated[int, typer.Option(min=0, help="For SIMEX and the sampler.")] = 1) -> None:
    """Correct a regression on self-reported height, and check the answer."""
    _load_library()
    from bayesme.cli.demo import run

    typer.echo(run(seed))


@app.command()
def init(
    design: Annotated[str, typer.Argument(help=f"One of: {', '.join(DESIGNS)}.")],
    folder: Annotated[Path, typer.Argument(help="Where to write.")] = Path(),
) -> None:
    """Write a commented analysis.toml, with example data."""
    with _plainly():
        design = next((key for key, name in DESIGNS.items() if name == design), design)
        choose("design", design, DESIGNS)
        contents = {folder / "analysis.toml": analysis_file(design).encode()}
        for name in (f"{DATA[design]}.csv", f"{DATA[design]}.txt"):
            contents[folder / name] = (files("bayesme") / "datasets" / name).read_bytes()
        taken = [str(path) for path, content in contents.items() if path.exists() and path.read_bytes() != content]
        if taken:
            raise DataError(
                f"{listing(taken)} already exists, and nothing was written. Give another folder: bayesme init "
                f"{design} FOLDER"
            )
        folder.mkdir(parents=True, exist_ok=True)
        for path, content in contents.items():
            path.write_bytes(content)
    typer.echo(harmless(f"Wrote {', '.join(map(str, contents))}\nNext: bayesme fit {folder / 'analysis.toml'}"))


@app.command()
def fit(
    analysis: Annotated[Path, typer.Argument(help="A TOML file, as bayesme init writes.")],
    out: Annotated[
        Path | None, typer.Option(help="The folder for the results.  [default: NAME-results, beside it]")
    ] = None,
) -> None:
    """Fit an analysis, and write fit.nc, summary.csv and report.html."""
    with _plainly():
        bm = _load_library()
        from bayesme.api.fit import results_of
        from bayesme.api.storage.saving import check_destination
        from bayesme.base.display import report_text
        from bayesme.cli.analysis import read_analysis

        plan = read_analysis(analysis)
        out = out or analysis.with_name(f"{analysis.stem}-results")
        outputs = [out / name for name in ("fit.nc", "summary.csv", "report.html")]
        saved, summary, page = outputs
        inputs = [path.resolve() for path in plan.inputs]
        clashes = [str(path) for path in outputs if path.resolve() in inputs]
        if clashes:
            raise DataError(
                f"The results would overwrite {listing(clashes)}, which the analysis reads. Give another --out."
            )
        check_destination(saved)
        out.mkdir(parents=True, exist_ok=True)

        fits = {
            method: plan.model.fit(method, seed=plan.seed, **plan.options.get(method, {})) for method in plan.methods
        }
        main_method, *other_methods = plan.methods
        results = results_of(fits[main_method])
        if plan.per:
            # Refuse a bad per= before anything is written.
            results.ratios(plan.per)
        estimates = report_text(bm.compare_estimates(fits), ())
        typer.echo(f"{harmless(results.model.title)}; seed {plan.seed}\n\n{estimates}\n")

        results.report_others = {method: results_of(fits[method]) for method in other_methods}
        results.report_per = plan.per
        fits[main_method].save(saved, **plan.save)
        _write_summaries(summary, fits)
    _finish(results, page, outputs)


@app.command()
def report(
    saved: Annotated[Path, typer.Argument(help="A saved fit, such as fit.nc.")],
    out: Annotated[Path | None, typer.Option(help="The page to write.  [default: report.html, beside it]")] = None,
) -> None:
    """Remake the report of a saved fit, as bayesme fit made it."""
    with _plainly():
        bm = _load_library()
        from bayesme.api.fit import results_of
        from bayesme.workflow.report.page import check_destination

        results = results_of(bm.load(saved))
        if out is None:
            out = saved.with_name("report.html" if saved.stem == "fit" else f"{saved.stem}.html")
        check_destination(out)
        if results.date is None and out.exists():
            backup = out.with_stem(f"{out.stem}-earlier")
            if not backup.exists():
                shutil.copy2(out, backup)
                _complain(
                    f"{saved.name} is of an earlier release, and does not record how its page was made: the new page "
                    f"has ratios per 1 and the default methods. The old one is now {backup}."
                )
    _finish(results, out, [out])
