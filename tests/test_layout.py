"""The package's folders are layers, and its files import each other in no circle."""

import ast
import graphlib
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "cdfilter_jax"
LAYERS = ["_compiler", "_numerics", "_data", "_model", "_solvers", "_dynamics", "_methods"]
LAYERS += ["_inference", "_fitting"]


def imported_by(file):
    """Imports within functions and under TYPE_CHECKING count too."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = file.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for name in node.names:
                inner = module / f"{name.name}.py", module / name.name / "__init__.py"
                places = *inner, module / "__init__.py", Path(f"{module}.py")
                yield next(x for x in places if x.is_file())


IMPORTS = {file: set(imported_by(file)) for file in PACKAGE.rglob("*.py")}


def layer(file):
    folder = file.relative_to(PACKAGE).parts[0]
    return LAYERS.index(folder) if folder in LAYERS else len(LAYERS)


def test_each_folder_imports_only_from_those_above_it():
    assert {layer(file) for file in IMPORTS} == set(range(len(LAYERS) + 1))
    assert [(x, y) for x, others in IMPORTS.items() for y in others if layer(y) > layer(x)] == []


def test_no_files_import_each_other_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(IMPORTS)
