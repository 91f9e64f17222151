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
    """The same in every process, so without the addresses of functions."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(sorted(f"{key}: {_spelling(own)}" for key, own in value.items())) + "}"
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _digest(data: Any) -> str:
    """Of a simulated data set, to fewer digits than machines differ by. It shows a change in a simulator's code."""
    table = data if isinstance(data, pd.DataFrame) else data.data
    text = table.to_csv(float_format="%.6g") + _spelling(data.attrs["model"]) + str(list(data.attrs["truth"]))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def describe(plan: Plan, samples: Mapping[str, Any]) -> dict[str, Any]:
    """All that decides a record. The number of repeats does not, so a study can be lengthened."""
    return {
        "bayesme version": __version__,
        "seed": plan.seed,
        "level": plan.level,
        "settings": _spelling(plan.settings),
        "methods": _spelling({label: vars(method) for label, method in plan.methods.items()}),
        "simulated data": {name: data is not None and _digest(data) for name, data in samples.items()},
    }


class Store:
    def __init__(self, folder: Path, description: dict[str, Any]) -> None:
        manifest, self._path = folder / "study.json", folder / "fits.jsonl"
        if manifest.exists() or self._path.exists():
            try:
                earlier = dict(json.loads(manifest.read_text()))
            except (OSError, ValueError, TypeError):
                earlier = {}
            if differing := [key for key, value in description.items() if earlier.get(key) != value]:
                raise ModelError(
                    f"{folder} holds another study, which differs in its {listing(differing)}. Give another folder, "
                    "or delete that one."
                )
            return
        folder.mkdir(parents=True, exist_ok=True)
        write_whole(manifest, json.dumps(description, indent=1).encode())

    def read(self) -> list[Record]:
        records = []
        for line in self._path.read_bytes().splitlines() if self._path.exists() else []:
            # A line that was cut short is fitted again.
            try:
                records.append(json.loads(line))
            except ValueError:
                continue
        return records

    def add(self, records: Sequence[Record]) -> None:
        with self._path.open("a") as file:
            file.write("".join(f"\n{json.dumps(record)}" for record in records))
