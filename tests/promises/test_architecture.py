"""The direction of imports, and the public signatures, which are a promise."""

import ast
import re
from pathlib import Path

import grimp
import numpy as np
from importlinter.cli import lint_imports
from scipy.sparse.csgraph import connected_components

from scripts.make_reference import public, signature

ROOT = Path(__file__).parents[2]
SOURCES = sorted(ROOT.glob("bayesme/**/*.py"))


def test_imports_point_one_way():
    assert lint_imports(config_filename=str(ROOT / "pyproject.toml"), no_cache=True) == 0


def test_no_modules_import_each_other():
    graph = grimp.build_graph("bayesme", cache_dir=None)
    modules = sorted(graph.modules)
    edges = [np.isin(modules, [*graph.find_modules_directly_imported_by(module)]) for module in modules]
    labels = connected_components(np.array(edges), connection="strong")[1]
    assert [module for module, label in zip(modules, labels, strict=True) if (labels == label).sum() > 1] == []


def test_nothing_of_ours_is_imported_by_string():
    assert [path for path in SOURCES if re.search(r"(import_module|__import__)\(f?.bayesme", path.read_text())] == []


def test_no_module_uses_anothers_private_attribute():
    """A private name is used on `self`, or in the module that defines it."""
    found = []
    for path in SOURCES:
        nodes = list(ast.walk(ast.parse(path.read_text())))
        defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        defined |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        attributes = [node for node in nodes if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)]
        own = [node for node in attributes if ast.unparse(node.value) in ("self", "cls", "super()")]
        defined |= {node.attr for node in own if isinstance(node.ctx, ast.Store)}
        found += [ast.unparse(node) for node in attributes if node not in own and node.attr not in defined]
        imports = [node for node in nodes if isinstance(node, ast.ImportFrom)]
        found += [alias.name for node in imports for alias in node.names if re.match("_[a-zA-Z]", alias.name)]
    assert found == ["os._exit"]


def test_no_folder_has_more_than_sixteen_modules():
    assert [folder for folder in {path.parent for path in SOURCES} if len(list(folder.glob("*.py"))) > 16] == []


def test_the_shared_layers_name_no_design():
    for path in (
        path
        for layer in ("engine", "inference", "workflow", "studies")
        for path in ROOT.glob(f"bayesme/{layer}/**/*.py")
    ):
        assert not re.search(
            "ErrorRegression|PooledRegression|PooledExposure|LabCalibration|CaptureRecapture", path.read_text()
        ), path


def test_the_public_signatures_are_those_promised():
    """A line of the file may gain optional arguments at its end, and new lines may be added. None may go."""
    promised = (ROOT / "tests" / "promises" / "public.txt").read_text().splitlines()
    assert [f"{name}{signature(value)}" for name, value in public()] == promised
