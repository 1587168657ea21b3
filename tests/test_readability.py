"""What a newcomer relies on: everything says what it is for, and imports lead one way."""

import ast
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name

import pytest

from tests.commands import ROOT


def dotted_name(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


PATHS = {dotted_name(path): path for path in sorted((ROOT / "fedcons").rglob("*.py"))}


def parsed(module):
    return ast.parse(PATHS[module].read_text(encoding="utf-8"))


def is_for_type_checking(node):
    return isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"


def imported_by(module):
    """The modules of fedcons that this one imports, in functions and for type checking too."""
    tree = parsed(module)
    if module == "fedcons":  # it names its lazy exports to the type checker, and imports none
        tree.body = [node for node in tree.body if not is_for_type_checking(node)]
    package = ".".join(PATHS[module].relative_to(ROOT).parent.parts)
    imported = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imported.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                submodule = f"{source}.{alias.name}"
                imported.add(submodule if submodule in PATHS else source)
    return sorted(imported & PATHS.keys())


def test_every_module_has_a_docstring():
    assert [module for module in PATHS if not ast.get_docstring(parsed(module))] == []


def test_every_class_has_a_docstring():
    undocumented = []
    for module in PATHS:
        for node in ast.walk(parsed(module)):
            if isinstance(node, ast.ClassDef) and not ast.get_docstring(node):
                undocumented.append(f"{module}.{node.name}")
    assert undocumented == []


def test_no_modules_import_each_other_in_a_cycle():
    imports = {module: imported_by(module) for module in PATHS}
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        _, cycle = error.args
        pytest.fail(" imports ".join(reversed(cycle)))
