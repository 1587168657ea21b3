"""No bytes from a peer can reach an unpickler, since only a few listed modules have one."""

import ast
import re

import pytest

from tests.commands import ROOT

#: The modules that may unpickle, and where their bytes come from.
ALLOWED = {
    "data/formats/statistical.py": "a child process, through a pipe",
    "network/spawn.py": "the launcher or its child, through a pipe",
    "saved/tensor_file.py": "this agent's own checkpoint",
}
UNPICKLERS = re.compile(
    r"(_?pickle|cloudpickle|dill|marshal|shelve|joblib\.load|pandas\.read_pickle)(\..+)?"
    r"|torch\.((jit\.|export\.)?load|serialization|package|distributed\.(rpc|checkpoint))(\..+)?"
    r"|.+\.((broadcast|scatter|send|recv)_object_list|(all_)?gather_object)"
)


def unpicklers_in(source):
    """List the unpicklers that it imports or names, under any alias."""
    nodes, imported = list(ast.walk(ast.parse(source))), {}
    for node in nodes:
        if isinstance(node, ast.Import):
            imported |= {name.asname or name.name: name.name for name in node.names}
        elif isinstance(node, ast.ImportFrom):
            imported |= {n.asname or n.name: f"{node.module}.{n.name}" for n in node.names}
    names = list(imported.values())
    for node in nodes:
        if isinstance(node, ast.Attribute):
            first, _, rest = ast.unparse(node).partition(".")
            names.append(f"{imported.get(first, first)}.{rest}")
    return [name for name in names if UNPICKLERS.fullmatch(name)]


def test_only_the_listed_modules_can_unpickle():
    package = ROOT / "fedcons"
    found = [path for path in package.rglob("*.py") if unpicklers_in(path.read_text("utf-8"))]
    assert {path.relative_to(package).as_posix() for path in found} == set(ALLOWED)


@pytest.mark.parametrize(
    "source",
    [
        "import torch; torch.load(data, weights_only=True)",
        "from torch import load as read",
        "import pickle as p",
        "import torch.distributed as dist; dist.broadcast_object_list(values)",
        "from torch.distributed import all_gather_object",
    ],
)
def test_the_search_finds_an_unpickler(source):
    assert unpicklers_in(source)
