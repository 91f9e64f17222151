"""The `bayesme` command."""

from bayesme.cli.commands import app

__all__ = ["app"]
