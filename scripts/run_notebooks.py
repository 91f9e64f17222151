"""Execute the notebooks, and fail on an error, or on anything printed to stderr.

With --save, also write their outputs back. Names on the command line choose some of them.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"


def is_progress(output: nbformat.NotebookNode) -> bool:
    """A finished progress bar leaves an empty output, and on a busy machine a fit says that it is still running."""
    lines = output.get("text", "").splitlines()
    return output.get("data") == {"text/plain": ""} or (
        bool(lines) and all(line.startswith("bayesme is still fitting") for line in lines)
    )


def execute(path: Path, *, save: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, record_timing=False, resources={"metadata": {"path": FOLDER}}).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = [output for output in cell.outputs if not is_progress(output)]
        if noise := [output.text for output in cell.outputs if output.get("name") == "stderr"]:
            sys.exit(f"{path.name} wrote to stderr:\n{noise[0]}")
    if save:
        nbformat.write(notebook, path)
    print(f"{path.name}: ok", flush=True)


if __name__ == "__main__":
    asked = set(sys.argv[1:]) - {"--save"}
    paths = [path for path in sorted(FOLDER.glob("*.ipynb")) if path.stem in asked or not asked]
    # One notebook leaves a core idle much of the time.
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(partial(execute, save="--save" in sys.argv), paths))
