"""What a model resolves from its data as it is built. A saved fit keeps these, and is rebuilt with them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

EDITION = 6
"""Raised by each release that cleans, refuses or models data in a new way. Format 1 is edition 1."""


@dataclass
class Choices:
    edition: int = EDITION
    made: dict[str, Any] = field(default_factory=dict)


_building: ContextVar[Choices | None] = ContextVar("building", default=None)


def fresh() -> Choices:
    """For a new model. One that is part of a saved model has that one's edition."""
    return Choices((_building.get() or Choices()).edition)


@contextmanager
def building(choices: Choices) -> Iterator[None]:
    token = _building.set(choices)
    try:
        yield
    finally:
        _building.reset(token)


def since(edition: int) -> bool:
    """Whether a cleaning, a refusal or a default that came with `edition` applies to the model being built."""
    return fresh().edition >= edition


def recorded[Choice](key: str, choose: Callable[[], Choice], in_format_1: Callable[[], Choice] | None = None) -> Choice:
    """The saved choice, or else today's. Format 1 saved none, so where today's rule differs, pass its own."""
    choices = _building.get() or Choices()
    if key not in choices.made:
        choices.made[key] = (choose if since(2) else in_format_1 or choose)()
    return choices.made[key]


def recorded_since[Choice](edition: int, key: str, choose: Callable[[], Choice], before: Choice) -> Choice:
    """The saved choice, or else today's. A fit from before `edition` had no such choice, and gets `before`."""
    return recorded(key, choose) if since(edition) else before
