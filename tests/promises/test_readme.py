import re
from pathlib import Path

import numpy as np
import pytest


def test_the_example_prints_what_the_readme_shows(capsys):
    readme = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    code, shown = re.search(r"```python\n(.*?)```\s+```text\n(.*?)```", readme, re.DOTALL).groups()
    exec(code, {})
    printed, expected = (np.array(re.findall(r"\d+\.\d+", text), float) for text in (capsys.readouterr().out, shown))
    assert len(expected) > 0
    # Another processor's rounding gives other draws, and so Monte Carlo error.
    assert printed == pytest.approx(expected, abs=0.021)
