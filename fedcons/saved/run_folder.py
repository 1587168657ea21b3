"""A run's folder: naming it, and claiming it for one writer."""

import contextlib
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

RESULTS = ("model.json", "result.json", "compare.json")


@dataclass
class Seat:
    """What its launcher tells an agent."""

    folder: Path
    #: The folder's name is the default, and may take a suffix if another run has it.
    renamable: bool
    #: The same for all agents, and for no other launch.
    session: str
    #: Whether this agent prints for its host.
    speaks: bool
    #: A file in which to leave the folder's path for a restart.
    restart_note: Path | None = None


def time_stamp() -> str:
    return time.strftime("%Y%m%d-%H%M%S")


def folder_for(job: Job, stamp: str) -> Path:
    if job.recipe.out:
        return Path(job.recipe.out)
    if not job.recipe.resume:
        return Path("logs", f"{job.name}-{stamp}")
    earlier = sorted(Path("logs").glob(f"{glob.escape(job.name)}-{'[0-9]' * 8}-*/checkpoints"))
    if job.saved_in is None and not earlier:
        raise InputError(f"resume=true found no logs/{job.name}-* to go on with; set out")
    return job.saved_in or earlier[-1].parent


def write_recipe(folder: Path, recipe: Recipe) -> None:
    write_whole(folder / "recipe.yaml", recipe_text(recipe).encode())


def holds_run(folder: Path) -> bool:
    return any(os.path.exists(folder / name) for name in (*RESULTS, "recipe.yaml", "checkpoints"))


def taken(folder: Path) -> InputError:
    return InputError(f"{folder} already holds a run; set out to a new folder, or resume=true")


def _lock(folder: Path) -> bool:
    """Until this process ends. A file system that has no locks gets the benefit of the doubt."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        fcntl.flock(os.open(folder, os.O_RDONLY), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True


def claim(network: "Network", location: Seat, resume: bool) -> tuple[Path, bool]:
    """The run's folder, and whether this agent writes the results there.

    Agents may share a disk in any pattern, so in each folder the first to arrive is the writer.
    """
    folder, number = location.folder, 1
    while True:
        marker, writes, busy = folder / f".claim-{location.session}", False, False
        try:
            with network.together(), writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
                with contextlib.suppress(FileExistsError):
                    marker.touch(exist_ok=False)
                    writes = True
                locked = writes and not _lock(folder)
                busy = locked or (writes and holds_run(folder) and not resume)
                if locked and not location.renamable:
                    raise InputError(f"another run is writing to {folder}; set out to a new folder")
                if busy and not location.renamable:
                    raise taken(folder)
        finally:
            if writes:
                marker.unlink(missing_ok=True)
        if not network.any(Purpose.CONTROL, busy)[0]:
            return folder, writes
        number += 1
        folder = location.folder.with_name(f"{location.folder.name}-{number}")


def pool_warnings(
    network: "Network", folder: Path, session: str, own: list[Note], writes: bool
) -> list[Note]:
    """For the writer, those of all agents that share its folder. They never cross the network."""
    with network.together():
        if own:
            write_whole(
                folder / f".warnings-{session}-{network.rank:04d}", json.dumps(own).encode()
            )
    pooled = []
    with network.together(), writing(folder):
        for path in sorted(folder.glob(f".warnings-{session}-*")) if writes else ():
            pooled += [Note(*entry) for entry in json.loads(path.read_bytes())]
            path.unlink()
    return pooled
