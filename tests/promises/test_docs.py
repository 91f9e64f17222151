"""The manual's examples run, and its generated pages are current."""

import re
import runpy
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest

import bayesme as bm

ROOT = Path(__file__).parents[2]


def blocks(path, language):
    return re.findall(rf"```{language}\n(.*?)```", path.read_text(encoding="utf-8"), re.DOTALL)


PAGES = [path for path in sorted((ROOT / "docs").glob("*.md")) if blocks(path, "python")]


@pytest.mark.thorough
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    # That page says why its example warns.
    with pytest.warns(bm.AssumptionWarning, match="lognormal") if page.stem == "pooled" else nullcontext():
        assert "bm" in runpy.run_path("page.py")


@pytest.mark.thorough
def test_the_command_lines_examples_run(tmp_path):
    page = ROOT / "docs" / "command.md"
    (tmp_path / "heights.toml").write_text(blocks(page, "toml")[0])
    commands = [line.partition("#")[0].split() for block in blocks(page, "sh") for line in block.splitlines()]
    for command in commands:
        subprocess.run([sys.executable, "-m", *command], cwd=tmp_path, check=True)
    assert len(list(tmp_path.rglob("report.html"))) == 2


@pytest.mark.thorough
def test_the_table_of_what_is_supported_is_current():
    from scripts.make_support import PAGE, page

    assert PAGE.read_text(encoding="utf-8") == page(), "python -m scripts.make_support"


def test_the_reference_is_current():
    from scripts.make_reference import reference

    assert (ROOT / "docs" / "reference.md").read_text(encoding="utf-8") == reference(), (
        "python -m scripts.make_reference"
    )
