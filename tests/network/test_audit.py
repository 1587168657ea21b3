"""The audit log holds only whole lines, even after a full disk or a kill."""

import contextlib
import json
import resource
import signal

import pytest

from fedcons.errors import InputError
from fedcons.network.audit import Audit
from fedcons.network.purposes import Purpose

NAMES = ["north", "south", "east"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "audit.jsonl"


@contextlib.contextmanager
def room_for(size):
    """A limit on the size of files stands in for a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def record(log, size, peers=(1,)):
    log.record(peers, Purpose.MODEL, "numbers", size, masked=True)


def sizes(path):
    return [json.loads(line)["bytes"] for line in path.read_text().splitlines()]


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("lines_that_fit", [0, 0.5, 1, 1.5])
def test_a_full_disk_refuses_a_message_and_leaves_nothing_of_it(path, lines_that_fit, restarts):
    log = Audit(path, NAMES, 0)
    record(log, 1)
    room = int(path.stat().st_size * (1 + lines_that_fit))
    with pytest.raises(InputError, match=r"cannot write .*audit\.jsonl"), room_for(room):
        record(log, 2, peers=[1, 2])
    assert sizes(path) == [1]
    record(Audit(path, NAMES, 0) if restarts else log, 3)
    assert sizes(path) == [1, 3]


@pytest.mark.parametrize("earlier", [[], [1]])
def test_a_record_that_was_cut_at_any_byte_spoils_no_other(path, earlier):
    log = Audit(path, NAMES, 0)
    for size in [*earlier, 2]:
        record(log, size)
    *before, last = path.read_bytes().splitlines(keepends=True)
    for length in range(len(last) + 1):
        path.write_bytes(b"".join(before) + last[:length])
        record(Audit(path, NAMES, 0), 3)
        is_whole = length >= len(last.rstrip())
        assert sizes(path) == earlier + [2] * is_whole + [3]


def test_text_that_is_no_record_is_kept(path):
    path.write_text("our own note")
    record(Audit(path, NAMES, 0), 1)
    note, line = path.read_text().splitlines()
    assert (note, json.loads(line)["bytes"]) == ("our own note", 1)
