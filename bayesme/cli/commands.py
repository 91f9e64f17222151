"""The `bayesme` command. Heavy imports wait inside the commands, so that --help answers at once."""

import shutil
import textwrap
import warnings
from collections.abc import Iterator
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
    from bayesme.workflow.fits.results import Results

CANNOT_WRITE, BAD_INPUT, NOT_TO_BE_TRUSTED = 1, 2, 3

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _complain(text: str) -> None:
    typer.echo(textwrap.fill(harmless(text), 100, break_long_words=False, break_on_hyphens=False), err=True)


@contextmanager
def _plainly() -> Iterator[None]:
    """Errors and warnings as paragraphs, with no traceback."""
    said: set[str] = set()

    def show(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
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


def _load() -> Any:
    import matplotlib

    import bayesme
    from bayesme.base.progress import stage

    matplotlib.use("Agg")
    with stage("Loading PyMC"):
        bayesme.Model  # noqa: B018
    return bayesme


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
    _load()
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
        contents |= {
            folder / name: (files("bayesme") / "datasets" / name).read_bytes()
            for name in (f"{DATA[design]}.csv", f"{DATA[design]}.txt")
        }
        if taken := [str(path) for path, content in contents.items() if path.exists() and path.read_bytes() != content]:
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
        bm = _load()
        import pandas as pd

        from bayesme.api.fit import results_of
        from bayesme.api.saving import check_destination
        from bayesme.base.display import report_text
        from bayesme.base.files import write_csv
        from bayesme.cli.analysis import read_analysis

        plan, out = read_analysis(analysis), out or analysis.with_name(f"{analysis.stem}-results")
        saved, summary, page = written = [out / name for name in ("fit.nc", "summary.csv", "report.html")]
        if clashes := [str(path) for path in written if path.resolve() in map(Path.resolve, plan.inputs)]:
            raise DataError(
                f"The results would overwrite {listing(clashes)}, which the analysis reads. Give another --out."
            )
        check_destination(saved)
        out.mkdir(parents=True, exist_ok=True)
        fits = {
            method: plan.model.fit(method, seed=plan.seed, **plan.options.get(method, {})) for method in plan.methods
        }
        first, *others = plan.methods
        results = results_of(fits[first])
        if plan.per:
            results.ratios(plan.per)
        typer.echo(
            f"{harmless(results.model.title)}; seed {plan.seed}\n\n{report_text(bm.compare_estimates(fits), ())}\n"
        )
        results.report_others, results.report_per = {method: results_of(fits[method]) for method in others}, plan.per
        fits[first].save(saved, **plan.save)
        tables = {
            method: pd.DataFrame(own.summary()).assign(warnings=" ".join(map(str, own.warnings)))
            for method, own in fits.items()
        }
        write_csv(summary, pd.concat(tables, names=["method"]).reset_index())
    _finish(results, page, written)


@app.command()
def report(
    saved: Annotated[Path, typer.Argument(help="A saved fit, such as fit.nc.")],
    out: Annotated[Path | None, typer.Option(help="The page to write.  [default: report.html, beside it]")] = None,
) -> None:
    """Remake the report of a saved fit, as bayesme fit made it."""
    with _plainly():
        bm = _load()
        from bayesme.api.fit import results_of
        from bayesme.workflow.report.page import check_destination

        loaded, out = (
            results_of(bm.load(saved)),
            out or saved.with_name("report.html" if saved.stem == "fit" else f"{saved.stem}.html"),
        )
        check_destination(out)
        if loaded.date is None and out.exists() and not (kept := out.with_stem(f"{out.stem}-earlier")).exists():
            shutil.copy2(out, kept)
            _complain(
                f"{saved.name} is of an earlier release, and does not record how its page was made: the new page has "
                f"ratios per 1 and the default methods. The old one is now {kept}."
            )
    _finish(loaded, out, [out])
