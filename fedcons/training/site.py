"""One agent's data, as the recipe describes it: read, divided if need be, and prepared."""

import hashlib
import os
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fedcons import notes
from fedcons.data.cells import read_levels
from fedcons.data.datasets import gaussian_shard
from fedcons.data.disclosure import totals
from fedcons.data.prepare import prepare, prepare_held_out
from fedcons.data.prepared import Prepared
from fedcons.data.read import read_file
from fedcons.data.roles import Roles
from fedcons.data.rows import target_name, target_table
from fedcons.data.spelling import Matcher, listed
from fedcons.data.split import divide
from fedcons.data.table import Rows
from fedcons.errors import InputError
from fedcons.network.exchange import Network
from fedcons.network.masking.blinding import first_with_same
from fedcons.network.purposes import Purpose
from fedcons.recipe.schema import Data
from fedcons.training.reading import read_whole, reading_of

#: The size of `data.dataset=gaussian`, unless the recipe gives one.
_GAUSSIAN_ROWS = 6300
_GAUSSIAN_FEATURES = 400
#: A file is hashed in blocks of this many bytes.
_BLOCK_BYTES = 2**20


class SiteRows(NamedTuple):
    """One agent's rows as they were read, before anything is agreed with the others."""

    training: Rows
    held_out: Rows | None


def load_site(network: Network, data: Data, roles: Roles, seed: int) -> Prepared:
    """Read this agent's rows, and prepare them as all agents agree. All call it together."""
    holds_out_fraction = isinstance(data.test, float)
    with network.together():
        rows, held_out = read_site(data, roles, seed, network.rank, network.size)
    prepared = prepare(network, rows, roles)
    with network.together():
        if held_out is not None:
            prepared.held_out = prepare_held_out(prepared, held_out, roles)
            if not holds_out_fraction:
                roles.limits.require(len(prepared.held_out))
    if not holds_out_fraction:
        prepared.held_out_counts = _is_first_with_test_file(network, data)
    scored = prepared.held_out if prepared.held_out_counts else None
    if scored is None:
        scored = prepared.shard.take(slice(0))
    rule = totals.rule_for(network, roles)
    totals.require_for_held_out(rule, prepared.target, scored.y, scored.weights)
    return prepared


def read_site(data: Data, roles: Roles, seed: int, agent: int, agents: int) -> SiteRows:
    """Read one agent's rows. It sends nothing, and opens no other agent's file."""
    rows: Rows
    if data.files:
        rows = _read_file(_own_path(data.files, agent), data, roles, is_test_file=False)
    elif data.dataset == "gaussian":
        n_rows = data.rows or _GAUSSIAN_ROWS
        n_features = data.features or _GAUSSIAN_FEATURES
        rows = gaussian_shard(n_rows, n_features, seed, agent, agents)
    else:
        rows = _share_of_whole(data, roles, seed, agent, agents)
    roles.limits.require(len(rows))

    if isinstance(data.test, float):
        return _hold_out(rows, data.test, np.random.default_rng([seed, agent]))
    test_path = _test_path(data, agent)
    if not test_path:
        return SiteRows(rows, held_out=None)
    return SiteRows(rows, _read_file(test_path, data, roles, is_test_file=True))


def _own_path(paths: list[str], agent: int) -> str:
    """Return an agent's entry. A list of one is this host's own file, whatever its agent."""
    return paths[agent] if len(paths) > 1 else paths[0]


def _test_path(data: Data, agent: int) -> str | None:
    """Return an agent's test file. One that is meant for all agents may be on some hosts only."""
    if isinstance(data.test, list):
        return _own_path(data.test, agent)
    if isinstance(data.test, str) and os.path.exists(data.test):
        return data.test
    return None


def _read_file(path: str, data: Data, roles: Roles, is_test_file: bool) -> Rows:
    """Read a file, and pass on its warnings: once if all agents read it, or else as this one's."""
    rows = read_file(path, reading_of(data, roles))
    roles.limits.withhold_columns(rows, is_test_file)
    is_read_by_all = is_test_file and isinstance(data.test, str)
    warn = notes.shared if is_read_by_all else notes.own
    for note in rows.notes:
        warn(note.message, note.column)
    return _keep_classes(rows, data, roles)


def _share_of_whole(data: Data, roles: Roles, seed: int, agent: int, agents: int) -> Rows:
    """Read the one table of an experiment, and take the rows that `data.split` gives an agent."""
    whole = read_whole(data, roles, seed)
    for note in whole.notes:
        notes.shared(note.message, note.column)
    whole = _keep_classes(whole, data, roles)
    if data.rows and data.rows < len(whole):
        whole = whole.take(np.arange(data.rows))
    shares = divide(whole, target_name(whole, roles.target), data.split, agents, seed)
    return whole.take(shares[agent])


def _keep_classes(rows: Rows, data: Data, roles: Roles) -> Rows:
    """Return the rows whose class is in `data.classes`, or all if that is not given."""
    if data.classes is None:
        return rows
    table, name = target_table(rows), target_name(rows, roles.target)
    if name in table.codebooks:
        table = replace(table, codebooks={name: table.codebooks[name].spelt_as_in(data.classes)})
    labels = read_levels(table, name, labels=True)
    matcher = Matcher(data.classes, truths=True)
    is_wanted = (matcher.find(label) is not None for label in labels.spellings)
    kept = labels.per_row(is_wanted, False)  # a row without a label is not kept
    if not kept.any():
        raise InputError(f"{rows.source} has no row of data.classes, {listed(data.classes)}")
    return rows.take(np.flatnonzero(kept))


def _hold_out(rows: Rows, fraction: float, rng: np.random.Generator) -> SiteRows:
    """Hold out a random fraction of the rows, but never the last one. Both parts stay in order."""
    shuffled = rng.permutation(len(rows))
    n_held_out = max(0, min(round(fraction * len(rows)), len(rows) - 1))
    held_out = rows.take(np.sort(shuffled[:n_held_out])) if n_held_out else None
    return SiteRows(rows.take(np.sort(shuffled[n_held_out:])), held_out)


def _file_digest(path: str) -> str:
    digest = hashlib.sha256()
    with open(path, "rb") as file:
        while block := file.read(_BLOCK_BYTES):
            digest.update(block)
    return digest.hexdigest()[:16]


def _is_first_with_test_file(network: Network, data: Data) -> bool:
    """Whether no earlier agent has the same test file, whose rows must be scored only once.

    It also refuses a test file that no host has.
    """
    path = _test_path(data, network.rank)
    firsts = first_with_same(network, Purpose.TEST_FILE, _file_digest(path) if path else None)

    is_meant_for_all = isinstance(data.test, str)
    if is_meant_for_all:
        (is_anywhere,) = network.any(Purpose.TEST_FILE, path is not None)
        with network.together():
            if not is_anywhere:
                raise InputError(f"cannot open {data.test}, which data.test names; check the path")
    if is_meant_for_all and path is None:
        notes.own(f"{data.test} is not on this host, so only the other hosts score it")
    return firsts[network.rank] == network.rank
