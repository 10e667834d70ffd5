"""Imports run one way."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import gpudeconv

ROOT = Path(gpudeconv.__file__).parent
LAYERS = [
    "__main__",
    "napari",
    "nn",
    "cli",
    "__init__",
    "api",
    "batch",
    "frames",
    "psf.__init__",
    "psf.estimation",
    "execution",
    "psf",
    "io",
    "restoration",
    "options",
    "psf.finding",
    "judge",
    "methods",
    "estimation",
    "model",
    "wavelets",
    "backends",
    "arrays",
    "caching",
    "errors",
    "_version",
]
MODULES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.rglob("*.py")}


def imports_of(module):
    package = f"gpudeconv.{module}".rpartition(".")[0]
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                names = (f"{base}{end}" for base in (f"{source}.{alias.name}", source) for end in ("", ".__init__"))
                yield next(name for full in names if (name := full.removeprefix("gpudeconv.")) in MODULES)


def test_no_module_imports_from_a_higher_layer():
    depth = {module: LAYERS.index(module if module in LAYERS else module.split(".")[0]) for module in MODULES}
    assert [(module, other) for module in MODULES for other in imports_of(module) if depth[other] < depth[module]] == []


def test_there_is_no_import_circle():
    order = TopologicalSorter({module: set(imports_of(module)) for module in MODULES}).static_order()
    assert set(order) == set(MODULES)


def test_at_most_four_modules_lie_loose():
    assert len([module for module in MODULES if "." not in module and not module.startswith("_")]) <= 4


def test_the_tests_are_laid_out_as_the_package_is():
    def folders(root):
        return {path.parent.name for path in root.glob("*/*.py")}

    assert folders(Path(__file__).parent) - folders(ROOT) == {"cuda", "release"}
