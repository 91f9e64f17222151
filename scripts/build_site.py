"""Build the manual as a site, in site/ or a folder that you name. A broken link or a page left out is an error.

The pages are written to be read in the repository too, so they are copied, and their links are changed in the copies.
"""

import re
import shutil
import sys
import tempfile
from pathlib import Path

from sphinx.cmd.build import build_main

ROOT = Path(__file__).parents[1]
CONTENTS = {
    "Start": "notebooks",
    "Designs": "regression errors missing model-free support pooled testing exposure calibration capture",
    "Using it": "fitting true-values groups survival workflow pymc studies files command warnings coming-from",
    "How good it is": "evidence evidence-checks evidence-papers speed",
    "Looking further": "reference models extending architecture contributing changelog",
}
SETTINGS = {
    "project": "bayesme",
    "extensions": ["myst_nb"],
    "myst_heading_anchors": 4,
    # The notebooks are shown as they were saved; scripts/run_notebooks.py runs them.
    "nb_execution_mode": "off",
    "html_theme": "furo",
    "html_title": "bayesme",
    "html_show_copyright": False,
}
LINKS = {
    r"\]\(docs/": "](",
    r"\]\((\.\./)?CONTRIBUTING\.md": "](contributing.md",
    r"\]\((\.\./)?CHANGELOG\.md": "](changelog.md",
    r"\]\((\.\./)?(models|notebooks)\)": r"](\2.md)",
    r"\]\(\.\./models/(\w+)\.py\)": r"](models.md#\1)",
    r"\]\(\.\./notebooks/": "](notebooks/",
}


def contents(pages, *options):
    return "\n".join(["\n```{toctree}", *options, "", *pages, "```\n"])


def gather(folder):
    shutil.copytree(ROOT / "docs", folder)
    shutil.copytree(ROOT / "notebooks", folder / "notebooks", ignore=shutil.ignore_patterns(".*"))
    pages = {path.stem: path.read_text(encoding="utf-8") for path in folder.glob("*.md")}
    pages["contributing"] = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
    pages["changelog"] = (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
    pages["index"] = (ROOT / "README.md").read_text(encoding="utf-8")
    pages["index"] += "".join(contents(own.split(), ":hidden:", f":caption: {name}") for name, own in CONTENTS.items())
    scripts = sorted(ROOT.glob("models/*.py"))
    pages["models"] = "# The models in plain PyMC\n" + "".join(
        f"\n## {path.stem}\n\n```python\n{path.read_text(encoding='utf-8')}```\n" for path in scripts
    )
    notebooks = sorted(
        (path.stem for path in ROOT.glob("notebooks/*.ipynb")), key=lambda own: (own != "quick_start", own)
    )
    pages["notebooks"] = "# Notebooks\n" + contents([f"notebooks/{name}" for name in notebooks], ":maxdepth: 1")
    for path in folder.glob("notebooks/*.ipynb"):
        path.write_text(path.read_text(encoding="utf-8").replace("](../docs/", "](../"), encoding="utf-8")
    for name, text in pages.items():
        for pattern, link in LINKS.items():
            text = re.sub(pattern, link, text)
        (folder / f"{name}.md").write_text(text, encoding="utf-8")
    (folder / "conf.py").write_text("".join(f"{key} = {value!r}\n" for key, value in SETTINGS.items()))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        gather(source := Path(scratch) / "source")
        target = sys.argv[1] if sys.argv[1:] else str(ROOT / "site")
        sys.exit(build_main(["-q", "-W", "-b", "html", "-d", f"{scratch}/trees", str(source), target]))
