"""A study's results on disk, a line for each fit, so that it can be stopped at any moment and resumed."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bayesme.base.exceptions import ModelError, listing
from bayesme.base.files import write_whole
from bayesme.base.version import __version__
from bayesme.studies.repeats import Plan, Record


def _spelling(value: Any) -> str:
    """Return a value as text that is the same in every process, and so has no addresses of functions."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(sorted(f"{key}: {_spelling(item)}" for key, item in value.items())) + "}"
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _digest(data: Any) -> str:
    """Return a hash of simulated data, to fewer digits than machines differ by. It shows a change in the simulator."""
    table = data if isinstance(data, pd.DataFrame) else data.data
    text = table.to_csv(float_format="%.6g") + _spelling(data.attrs["model"]) + str(list(data.attrs["truth"]))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def describe(plan: Plan, samples: Mapping[str, Any]) -> dict[str, Any]:
    """Return all that decides a record. The number of repeats does not, so a study can be lengthened."""
    return {
        "bayesme version": __version__,
        "seed": plan.seed,
        "level": plan.level,
        "settings": _spelling(plan.settings),
        "methods": _spelling({label: vars(method) for label, method in plan.methods.items()}),
        "simulated data": {name: False if data is None else _digest(data) for name, data in samples.items()},
    }


def _refuse_another_study(manifest: Path, description: Mapping[str, Any]) -> None:
    try:
        earlier = dict(json.loads(manifest.read_text()))
    except (OSError, ValueError, TypeError):
        earlier = {}
    differing = [key for key, value in description.items() if earlier.get(key) != value]
    if differing:
        raise ModelError(
            f"{manifest.parent} holds another study, which differs in its {listing(differing)}. Give another folder, "
            "or delete that one."
        )


class Store:
    def __init__(self, folder: Path, description: dict[str, Any]) -> None:
        self._path = folder / "fits.jsonl"
        manifest = folder / "study.json"
        if manifest.exists() or self._path.exists():
            _refuse_another_study(manifest, description)
        else:
            folder.mkdir(parents=True, exist_ok=True)
            write_whole(manifest, json.dumps(description, indent=1).encode())

    def read(self) -> list[Record]:
        if not self._path.exists():
            return []
        records = []
        for line in self._path.read_bytes().splitlines():
            # A line that was cut short is fitted again.
            try:
                records.append(json.loads(line))
            except ValueError:
                continue
        return records

    def add(self, records: Sequence[Record]) -> None:
        with self._path.open("a") as file:
            file.write("".join(f"\n{json.dumps(record)}" for record in records))
