"""compare.json and the folder that holds it, for the command and for `fedcons.compare` alike."""

import itertools
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fedcons.errors import InputError
from fedcons.saved.files import write_json, write_whole, writing
from fedcons.saved.run_folder import holds_run, try_lock

FORMAT_VERSION = 1
#: One run's entry in compare.json.
Row = dict[str, Any]
#: The keys of an entry that are not measures, and so cannot be a name that a loop logs.
OWN_KEYS = (
    "status",
    "steps",
    "rounds",
    "bytes_sent",
    "seconds",
    "estimated_seconds",
    "format_version",
)
_TABLE, _PICTURE = "compare.json", "compare.png"
_MAX_NAME_BYTES = 200
#: What some file system or other refuses in a name, or reads as a path.
_UNSAFE = re.compile(r'[<>:"/\\|?*]|^\.|[. ]$')


def make_row(
    status: str, steps: int, rounds: int, bytes_sent: int, seconds: float, more: Mapping[str, float]
) -> Row:
    """Return a run's entry. The file's only keys are labels, so each entry has the version."""
    costs = {"steps": steps, "rounds": rounds, "bytes_sent": bytes_sent, "seconds": seconds}
    return {"status": status, **costs, **more, "format_version": FORMAT_VERSION}


def figures_of(row: Row) -> dict[str, float]:
    """Return an entry's costs and measures."""
    return {key: value for key, value in row.items() if key not in ("status", "format_version")}


def write(folder: Path, rows: dict[str, Row], picture: bytes) -> None:
    """Write the picture and then the table, which shows that the comparison has finished."""
    write_whole(folder / _PICTURE, picture)
    write_json(folder / _TABLE, rows)


def require_unused(folder: Path) -> None:
    """Refuse a folder in which a comparison would overwrite anything. Other files may stay."""
    if os.path.lexists(folder) and not folder.is_dir():
        raise InputError(f"out must be a folder, but {folder} is a file")
    if holds_run(folder) or os.path.lexists(folder / _PICTURE):
        raise InputError(
            f"{folder} already holds results; remove it, set out to a new folder, or leave out "
            "unset for a new one each time"
        )


def claim(folder: Path, renamable: bool) -> Path:
    """Make the folder and lock it. One that is taken and `renamable` gets -2, -3 and so on."""
    if renamable:
        return _make_new_folder(folder.parent, folder.name)
    require_unused(folder)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    if not try_lock(folder):
        raise InputError(f"another run is writing to {folder}; set out to a new folder")
    return folder


def make_run_folder(folder: Path, label: str) -> Path:
    """Make a new folder for one run, whose name is as near to its label as is safe and free."""
    printable = "".join(character if character.isprintable() else "_" for character in label)
    short = printable.encode()[:_MAX_NAME_BYTES].decode(errors="ignore")
    name = _UNSAFE.sub("_", short)
    if name.casefold() in (_TABLE, _PICTURE):
        name = name.replace(".", "_")
    return _make_new_folder(folder, name)


def _make_new_folder(parent: Path, name: str) -> Path:
    candidate = parent / name
    with writing(candidate):
        parent.mkdir(parents=True, exist_ok=True)
        for attempt in itertools.count(2):
            try:
                candidate.mkdir()
                break
            except FileExistsError:
                candidate = parent / f"{name}-{attempt}"
    return candidate
