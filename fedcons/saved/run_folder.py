"""A run's folder: naming it, and claiming it for one writer."""

import glob
import json
import os
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from fedcons.errors import InputError
from fedcons.network.purposes import Purpose
from fedcons.notes import Note
from fedcons.recipe.reading import Job, recipe_text
from fedcons.recipe.schema import Recipe
from fedcons.saved.files import write_whole, writing

if TYPE_CHECKING:
    from fedcons.network.exchange import Network

#: Any of these files shows that a run has finished.
RESULTS = ("model.json", "result.json", "compare.json")
_DATE_PATTERN = "[0-9]" * 8


@dataclass
class RunLocation:
    """Where one agent's output goes, on disk and on the terminal. Its launcher makes it."""

    folder: Path
    #: Whether the folder's name is the default, and may take a suffix if another run has it.
    renamable: bool
    #: A token that is the same for all agents of this launch, and for no other launch.
    session: str
    #: Whether this agent prints for its host.
    speaks: bool
    #: A file in which to leave the folder's path, for an agent that torchrun restarts.
    restart_note: Path | None = None


def time_stamp() -> str:
    return time.strftime("%Y%m%d-%H%M%S")


def folder_for(job: Job, stamp: str) -> Path:
    """Return the folder that `out` names, or else a new one under logs/, or the one to resume.

    A resumed run goes on where its recipe was saved, or else in the latest folder of its name.
    """
    if job.recipe.out:
        return Path(job.recipe.out)
    if not job.recipe.resume:
        return Path("logs", f"{job.name}-{stamp}")
    if job.saved_in is not None:
        return job.saved_in
    earlier = sorted(Path("logs").glob(f"{glob.escape(job.name)}-{_DATE_PATTERN}-*/checkpoints"))
    if not earlier:
        raise InputError(f"resume=true found no logs/{job.name}-* to go on with; set out")
    return earlier[-1].parent


def write_recipe(folder: Path, recipe: Recipe) -> None:
    write_whole(folder / "recipe.yaml", recipe_text(recipe).encode())


def holds_run(folder: Path) -> bool:
    """Whether a run has begun or finished in the folder."""
    return any(os.path.exists(folder / name) for name in (*RESULTS, "recipe.yaml", "checkpoints"))


def taken_error(folder: Path) -> InputError:
    return InputError(f"{folder} already holds a run; set out to a new folder, or resume=true")


def try_lock(folder: Path) -> bool:
    """Lock the folder until this process ends, and return False if another process has done so.

    A file system that has no locks gets the benefit of the doubt.
    """
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        fcntl.flock(os.open(folder, os.O_RDONLY), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True


def _create_first(marker: Path) -> bool:
    """Create an empty file, and return False if another agent has created it already."""
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def _lock_for_run(folder: Path, resume: bool) -> InputError | None:
    """Lock the folder, and return the reason if this run cannot have it."""
    if not try_lock(folder):
        return InputError(f"another run is writing to {folder}; set out to a new folder")
    if holds_run(folder) and not resume:
        return taken_error(folder)
    return None


def claim(network: "Network", location: RunLocation, resume: bool) -> tuple[Path, bool]:
    """Return the run's folder, and whether this agent is the one to write the results there.

    Agents may share a disk in any pattern, so in each folder the first to arrive is the writer. If
    any writer finds its folder taken, all try the same name with -2, -3 and so on, or all refuse
    if the user chose the name.
    """
    folder = location.folder
    attempt = 1
    while True:
        marker = folder / f".claim-{location.session}"
        is_writer = False
        refusal = None
        try:
            with network.together(), writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
                is_writer = _create_first(marker)
                if is_writer:
                    refusal = _lock_for_run(folder, resume)
                if refusal is not None and not location.renamable:
                    raise refusal
        finally:
            if is_writer:  # `together` has waited for all agents, so none is still to arrive
                marker.unlink(missing_ok=True)

        (taken_anywhere,) = network.any(Purpose.CONTROL, refusal is not None)
        if not taken_anywhere:
            return folder, is_writer
        attempt += 1
        folder = location.folder.with_name(f"{location.folder.name}-{attempt}")


def pool_warnings(
    network: "Network", folder: Path, session: str, own: list[Note], is_writer: bool
) -> list[Note]:
    """Give the writer the warnings of all agents that share its folder, and the others none.

    They may quote a cell, so they go by files and never cross the network.
    """
    prefix = f".warnings-{session}-"
    with network.together():
        if own:
            write_whole(folder / f"{prefix}{network.rank:04d}", json.dumps(own).encode())

    pooled = []
    with network.together(), writing(folder):
        if is_writer:
            for path in sorted(folder.glob(f"{prefix}*")):
                pooled += [Note(*fields) for fields in json.loads(path.read_bytes())]
                path.unlink()
    return pooled
