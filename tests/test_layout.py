"""What docs/architecture.md promises, where neither ruff nor lint-imports can see it."""

import ast
import re
from collections import Counter
from importlib import import_module

from tests.commands import ROOT

MODULES = sorted((ROOT / "fedcons").rglob("*.py"))


def test_no_module_imports_a_private_name():
    """Ruff's rule for this passes over imports from within the same top-level package."""
    private = [
        (path.name, name.name)
        for path in MODULES
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom)
        for name in node.names
        if name.name.startswith("_") and not name.name.endswith("__")
    ]
    assert private == []


def test_no_folder_is_a_drawer():
    assert max(Counter(path.parent for path in MODULES if path.stem != "__init__").values()) <= 15


def test_the_tests_mirror_the_package():
    folders = {path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/**/test_*.py")}
    assert [folder for folder in folders if not (ROOT / "fedcons" / folder).is_dir()] == []


def test_the_functions_on_the_path_of_a_step_are_where_the_page_says():
    page = (ROOT / "docs/architecture.md").read_text()
    named = re.findall(r"`(\w+)\.(\w+)` in `((?:optim|network)/[\w/]+)\.py`", page)
    assert len(named) > 10
    for owner, function, path in named:
        module = import_module("fedcons." + path.replace("/", "."))
        assert getattr(getattr(module, owner), function).__module__ == module.__name__
