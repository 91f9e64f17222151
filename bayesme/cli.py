"""The `bayesme` command."""

from typing import Annotated

import typer

from bayesme import __version__

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"bayesme {__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Bayesian measurement-error models."""


@app.command()
def demo(seed: Annotated[int, typer.Option(min=0, help="For SIMEX and the sampler.")] = 1) -> None:
    """Correct a regression on self-reported height, and check it against measured height."""
    from bayesme.inference.progress import stage

    with stage("Loading PyMC"):
        from bayesme.demo import run

        report = run(seed)
    typer.echo(report)
