"""Install the lowest version of every dependency that pyproject.toml allows, in a new environment, and test there.

Arguments go to pytest. With none, it runs the tests that lean on the dependencies most. Use the oldest Python that
the project supports, as the oldest releases have no wheels for a newer one: python3.12 scripts/check_lowest.py
"""

import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]
TOOLS = ["pytest", "hypothesis", "openpyxl", "statsmodels"]
TESTS = [
    "tests/data",
    "tests/cli",
    "tests/promises/test_saving.py",
    "tests/studies/test_studies.py",
    "tests/promises/test_readme.py",
    "bayesme",
]


def lowest() -> list[str]:
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    return [re.sub(r">=([^,]+).*", r"==\1", requirement) for requirement in declared]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python = str(Path(folder, "Scripts" if sys.platform == "win32" else "bin", "python"))
        subprocess.run(
            [python, "-m", "pip", "install", "--quiet", "--prefer-binary", str(ROOT), *lowest(), *TOOLS], check=True
        )
        subprocess.run([python, "-m", "bayesme", "fit", "--help"], check=True, stdout=subprocess.DEVNULL)
        sys.exit(subprocess.run([python, "-m", "pytest", "-q", *(sys.argv[1:] or TESTS)], cwd=ROOT).returncode)
