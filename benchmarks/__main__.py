"""Run the benchmarks that are named, or all, and write the tables of docs/speed.md."""

import json
import platform
import re
import sys
from importlib.metadata import version
from pathlib import Path

from bayesme.base.threads import cores
from benchmarks import cohorts, design_specific, designs, files, kinds, large, race, release
from benchmarks.examples import EXAMPLES
from benchmarks.harness import ROOT

# Each table of the page, but the first, with the benchmarks that give its rows.
TABLES = {
    "cohorts": {"cohorts": cohorts.against_goals},
    "large": {"regressions": large.regressions, "designs": large.designs},
    "labs": {"labs": release.labs},
    "others": {
        "afterwards": designs.afterwards,
        **{own.__name__: own for own in design_specific.ALL},
        "kinds": kinds.against_classical,
        "reading": files.reading,
    },
}
BENCHMARKS = {name: own for table in TABLES.values() for name, own in table.items()}
RESULTS, PAGE = Path(__file__).with_name("results.json"), ROOT / "docs" / "speed.md"


def machine():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.processor()
    used = "1 core" if cores() == 1 else f"{cores()} cores"
    return f"{used} ({processor}), with Python {platform.python_version()} and PyMC {version('pymc')}"


def write(results):
    races = {name: results[name]["runs"] for name in EXAMPLES if name in results}
    tables, headings = {"race": race.table(races)}, ["Measurement", "Ours", "Baseline", "Ratio", "Target"]
    for key, names in TABLES.items():
        tables[key] = [headings, *(own for name in names if name in results for own in results[name]["rows"])]
    parts = {
        key: "\n".join(f"| {' | '.join(cells)} |" for cells in [first, ["---"] * len(first), *rest])
        for key, (first, *rest) in tables.items()
    }
    parts["machine"] = f"Measured on {'; and on '.join(dict.fromkeys(own['machine'] for own in results.values()))}."
    page = PAGE.read_text(encoding="utf-8")
    page = re.sub(
        r"<!-- (\w+) -->.*?<!-- end -->",
        lambda m: f"<!-- {m[1]} -->\n\n{parts[m[1]]}\n\n<!-- end -->",
        page,
        flags=re.S,
    )
    PAGE.write_text(page, encoding="utf-8")
    if races:
        race.picture(races).savefig(PAGE.parent / "images" / "speed.png", dpi=110)
    RESULTS.write_text(json.dumps(results, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


if __name__ == "__main__":
    names = [*EXAMPLES, *BENCHMARKS]
    if unknown := set(sys.argv[1:]) - set(names):
        sys.exit(f"Unknown: {', '.join(unknown)}. The benchmarks are {', '.join(names)}.")
    results = json.loads(RESULTS.read_text(encoding="utf-8")) if RESULTS.exists() else {}
    for name in sys.argv[1:] or names:
        found = {"runs": race.race(name)} if name in EXAMPLES else {"rows": list(BENCHMARKS[name]())}
        results[name] = {"machine": machine(), **found}
        print(
            name,
            *(" | ".join(cells) for cells in found.get("rows") or race.table({name: found["runs"]})[1:]),
            sep="\n",
            flush=True,
        )
        write(results)
