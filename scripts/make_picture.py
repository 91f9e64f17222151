"""Draw the README's picture, from the README's own example."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]

if __name__ == "__main__":
    example = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[1], example)
    example["fit"].plot().savefig(ROOT / "docs" / "images" / "curve.png", dpi=90)
