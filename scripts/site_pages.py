"""A hook for MkDocs: the README becomes the front page, and links that leave docs/ reach copies in the site."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    def add(name, content):
        files.append(File.generated(config, name, content=content))

    for name, source in (("index.md", "README.md"), ("contributing.md", "CONTRIBUTING.md")):
        text = (ROOT / source).read_text(encoding="utf-8")
        add(name, text.replace("](docs/", "](").replace("](CONTRIBUTING.md", "](contributing.md"))
    scripts = [
        f"## {path.stem}\n\n```python\n{path.read_text(encoding='utf-8')}```"
        for path in sorted(ROOT.glob("models/*.py"))
    ]
    add("models.md", "\n\n".join(["# The models in plain PyMC", *scripts]))
    notebooks = sorted(ROOT.glob("notebooks/*.ipynb"))
    for path in notebooks:
        add(f"notebooks/{path.name}", path.read_bytes())
    add(
        "notebooks.md", "\n".join(["# Notebooks\n", *(f"- [{path.stem}](notebooks/{path.name})" for path in notebooks)])
    )
    return files


def on_page_markdown(markdown, **context):
    markdown = re.sub(r"]\(\.\./models/(\w+)\.py\)", r"](models.md#\1)", markdown)
    markdown = markdown.replace("](../notebooks/", "](notebooks/")
    return re.sub(r"]\((?:\.\./)?(models|notebooks)\)", r"](\1.md)", markdown)
