"""Imports run one way, and the problems use only what a user can."""

import ast
import importlib
import tomllib
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
CORE = {"_api", "_solver", "_inner", "_sets", "_monitor", "_proof", "_ranks", "_identity"}

# What each part may import besides itself. "" is the package's own namespace.
MAY_IMPORT = {
    "__main__": {"_cli"},
    "_cli": {"", "design", "problems", "_monitor", "_solver", "_ranks"},
    "problems": {"", "design", "robust"},
    "design": {"", "_ode"} | CORE,
    "robust": {""} | CORE,
    "": CORE | {"_checkout"},
    "_api": CORE,
    "_monitor": {"_solver", "_inner", "_sets", "_ranks", "_identity"},
    "_proof": {"_monitor", "_solver", "_inner", "_sets", "_trace"},
    "_solver": {"_inner", "_sets", "_ranks", "_identity"},
    "_inner": {"_sets", "_ranks"},
    "_identity": {"_sets", "_ranks"},
    "_ranks": {"_sets"},
    "_sets": set(),
    "_ode": {"_trace"},
    "_trace": set(),
    "_text": set(),
    "_checkout": set(),
    "_pickles": set(),
    "_threads": set(),
    "_numerics": set(),
    "_arguments": set(),
    "_remedies": set(),
}
FOR_ALL = {"_threads", "_numerics", "_text", "_pickles", "_arguments", "_remedies"}

# Inside these packages a layer imports only from those after it.
LAYERS = {
    "torchmmx.design": [
        "_output",
        "_estimate",
        "_run",
        "_search",
        "_problem",
        "_measure",
        "_describe",
    ],
    "torchmmx._ode": ["_kernel", "_mesh", "_model"],
}


def modules():
    for folder, package in (("torchmmx", "torchmmx"), ("problems", "torchmmx.problems")):
        for path in sorted((ROOT / folder).rglob("*.py")):
            parts = path.relative_to(ROOT / folder).with_suffix("").parts
            if parts[0] != "problems":
                yield ".".join([package, *parts]), path


MODULES = dict(modules())


def imports(module):
    """The dotted name of everything that a module imports, at its top or inside functions."""
    for node in ast.walk(ast.parse(MODULES[module].read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            yield from (f"{base}.{alias.name}" for alias in node.names)


def part(name):
    second = [*name.split("."), ""][1]
    is_module = second != "__init__" and any(m.split(".")[1] == second for m in MODULES)
    return second if is_module else ""


def importers(*libraries):
    return {part(m) for m in MODULES for name in imports(m) if name.split(".")[0] in libraries}


def test_imports_run_one_way():
    wrong = [
        f"{module} imports {name}"
        for module in MODULES
        for name in imports(module)
        if name.split(".")[0] == "torchmmx"
        and part(name) not in MAY_IMPORT[part(module)] | {part(module)} | FOR_ALL
    ]
    assert wrong == []


def source_of(name):
    """The module that a dotted name comes from, or None if it is not ours."""
    while name and not {name, f"{name}.__init__"} & MODULES.keys():
        name = name.rpartition(".")[0]
    return name if name in MODULES else f"{name}.__init__" if name else None


EDGES = [(m, source) for m in MODULES for name in imports(m) if (source := source_of(name))]


@pytest.mark.parametrize("package", LAYERS)
def test_layers_import_only_from_below(package):
    def depth(module):
        layer = module.removeprefix(f"{package}.").partition(".")[0]
        return LAYERS[package].index(layer) if layer in LAYERS[package] else None

    # The modules beside the layers are design's verbs above them, or the engines' leaves below.
    above = -1 if package.endswith("design") else len(LAYERS[package])
    for module, source in EDGES:
        if depth(module) is not None and source.startswith(f"{package}."):
            assert depth(module) <= (above if depth(source) is None else depth(source)), module


def test_no_import_runs_in_a_circle():
    graph = TopologicalSorter()
    for module, source in EDGES:
        if source != module:
            graph.add(module, source)
    assert len(list(graph.static_order())) > 100  # raises CycleError, with the circle


def test_packages_are_entered_through_their_init():
    for module in MODULES:
        for node in ast.walk(ast.parse(MODULES[module].read_bytes())):
            if isinstance(node, ast.ImportFrom):
                here = module.rpartition(".")[0]
                source = source_of(resolve_name("." * node.level + (node.module or ""), here))
                if source and not source.endswith(".__init__"):
                    inside = module.startswith(source.rpartition(".")[0] + ".")
                    assert inside, f"{module}: {source}"


def test_only_the_kernel_imports_llvmlite():
    users = {m for m in MODULES for name in imports(m) if name.startswith("llvmlite")}
    assert users == {"torchmmx._ode._kernel.jit"}


def test_only_the_ode_package_imports_torchdiffeq():
    # A problem is a user's code, and may integrate as it likes.
    assert importers("torchdiffeq") - {"problems"} == {"_ode"}


def test_the_solver_computes_in_torch_alone():
    assert not importers("numpy", "scipy") & {"_solver", "_inner", "_sets"}


def test_problems_use_public_names_only():
    for module in (m for m in MODULES if part(m) == "problems"):
        for name in imports(module):
            if name.startswith("torchmmx.") and part(name) != "problems":
                owner, _, attribute = name.rpartition(".")
                public = [*importlib.import_module(owner).__all__, "design", "robust"]
                assert attribute in public and "._" not in name, f"{module} imports {name}"
        tree = ast.parse(MODULES[module].read_bytes())
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
                is_private = node.attr.startswith("_") and not node.attr.endswith("__")
                assert not is_private, f"{module} uses {ast.unparse(node)}"


@pytest.mark.parametrize("package", sorted({module.rpartition(".")[0] for module in MODULES}))
def test_the_wheel_carries_every_package(package):
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    assert package in settings["tool"]["setuptools"]["packages"]
