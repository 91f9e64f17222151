"""Run the benchmarks that are named, or all, and write the table of docs/speed.md."""

import json
import platform
import re
import sys
from functools import partial
from importlib.metadata import version
from pathlib import Path

from bayesme.base.threads import cores
from benchmarks import design_specific, designs, files, groups, kinds, survival
from benchmarks.examples import EXAMPLES, GROWING
from benchmarks.harness import ROOT

BENCHMARKS = {
    **{name: partial(designs.against_explicit, name) for name in EXAMPLES},
    **{own.__name__: own for own in design_specific.ALL},
    **{f"{name}_sizes": partial(designs.with_size, name) for name in GROWING},
    "groups": groups.first_answers,
    "groups_sizes": groups.sizes,
    "survival": survival.first_answers,
    "survival_sizes": survival.sizes,
    "kinds": kinds.against_classical,
    "reading": files.reading,
}
RESULTS, PAGE = Path(__file__).with_name("results.json"), ROOT / "docs" / "speed.md"


def machine():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.processor()
    used = "1 core" if cores() == 1 else f"{cores()} cores"
    return f"{used} ({processor}), with Python {platform.python_version()} and PyMC {version('pymc')}"


def write(results):
    kept = [results[name] for name in BENCHMARKS if name in results]
    rows = [
        ["Measurement", "Ours", "Baseline", "Ratio", "Target"],
        ["---"] * 5,
        *(r for own in kept for r in own["rows"]),
    ]
    table = "\n".join(f"| {' | '.join(cells)} |" for cells in rows)
    text = f"Measured on {' and on '.join(dict.fromkeys(own['machine'] for own in kept))}.\n\n{table}\n"
    before, _, rest = PAGE.read_text(encoding="utf-8").partition("<!-- table -->\n")
    PAGE.write_text(f"{before}<!-- table -->\n{text}{rest[rest.index('\n## ') :]}", encoding="utf-8")
    RESULTS.write_text(json.dumps(results, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
        sys.exit(f"Unknown: {', '.join(unknown)}. The benchmarks are {', '.join(BENCHMARKS)}.")
    results = json.loads(RESULTS.read_text(encoding="utf-8")) if RESULTS.exists() else {}
    for name in sys.argv[1:] or BENCHMARKS:
        results[name] = {"machine": machine(), "rows": list(BENCHMARKS[name]())}
        print(*(" | ".join(cells) for cells in results[name]["rows"]), sep="\n", flush=True)
        write(results)
