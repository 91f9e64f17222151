"""How a class that is no plain record says what to save of it."""

from typing import Any, Self


class Storable:
    """A kind of argument that a design adds. Its class must have been imported before a fit is loaded."""

    def _stored(self) -> dict[str, Any]:
        """Return the arguments with which `_restored` makes this again."""
        raise NotImplementedError

    @classmethod
    def _restored(cls, **arguments: Any) -> Self:
        raise NotImplementedError
