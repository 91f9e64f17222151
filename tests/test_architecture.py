"""The direction of imports, and the public signatures, which are a promise."""

import re
from pathlib import Path

from importlinter.cli import lint_imports

from scripts.make_reference import public, signature

ROOT = Path(__file__).parents[1]


def test_imports_point_one_way():
    assert lint_imports(config_filename=str(ROOT / "pyproject.toml"), no_cache=True) == 0


def test_the_workflow_and_studies_name_no_design():
    for path in [*ROOT.glob("bayesme/workflow/*.py"), *ROOT.glob("bayesme/studies/*.py")]:
        assert not re.search("ErrorRegression|PooledRegression|LabCalibration|CaptureRecapture", path.read_text()), path


def test_the_public_signatures_are_those_promised():
    """A line of the file may gain optional arguments at its end, and new lines may be added. None may go."""
    promised = (ROOT / "tests" / "public.txt").read_text().splitlines()
    assert [f"{name}{signature(value)}" for name, value in public()] == promised
