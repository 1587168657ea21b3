"""Which folders a site of a study may write to.

The shared file can set `out` and `resume`, and so choose a folder on another organisation's disk.
A site therefore looks at the folder before it writes anything, even its audit log.
"""

import contextlib
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path

from fedcons.errors import InputError
from fedcons.recipe.reading import Job, read_study
from fedcons.recipe.sweeps import runs_of
from fedcons.saved.files import writing
from fedcons.saved.run_folder import holds_run

#: What is left by `describe`, and by an attempt that was refused or killed before it had begun.
_LEFTOVER = re.compile(
    r"audit\.jsonl|describe\.csv|\.claim-\w+|\.describe\.csv\.partial"
    r"|checkpoints/agent-\d+/\.problem\.json\.partial"
)


def require_usable(folder: Path, job: Job, command: str) -> None:
    """Refuse a folder that holds other files and is not a run of this study. It only reads.

    A site that names the folder itself, and does not resume, may have other files there.
    """
    real = Path(os.path.realpath(folder))  # `new/../old` does not exist until `new` is made
    if not os.path.isdir(real):
        return
    is_own_choice = bool(job.recipe.out) and not job.out_is_shared
    if is_own_choice and not job.recipe.resume and _has_room(real, job, command):
        return

    with writing(folder):
        is_this_study = _sites_of_run(real) == list(job.recipe.sites or ())
        for path in _files_below(real):
            name = path.relative_to(real).as_posix()
            if job.out_is_shared and path.is_symlink():
                raise InputError(
                    f"{folder} holds {name}, a link that may lead elsewhere; to use that folder, "
                    "give out on this site's command line"
                )
            if not is_this_study and not _LEFTOVER.fullmatch(name):
                raise InputError(
                    f"{folder} holds {name}, and is not a run of this study; give out on this "
                    "site's command line, with a new folder or that of the study's run"
                )


def _has_room(folder: Path, job: Job, command: str) -> bool:
    """Whether the command can put its output beside what the folder holds."""
    if command == "describe":
        return True
    # Each label of a comparison names a folder within this one, and the shared file chooses them.
    labels = runs_of(job.recipe) if command == "compare" else {}
    return not holds_run(folder) and not any(os.path.lexists(folder / label) for label in labels)


def _files_below(folder: Path) -> Iterator[Path]:
    """Yield all but folders, without following links. Unlike `rglob`, it hides no error."""
    for path in sorted(folder.iterdir()):
        if path.is_dir() and not path.is_symlink():
            yield from _files_below(path)
        else:
            yield path


def _sites_of_run(folder: Path) -> list[str] | None:
    """Return the names of the sites whose run the folder holds, if it holds a study's run.

    A study is known by those names. Its certificates and addresses may change before it resumes.
    """
    for path in filter(Path.is_file, folder.glob("checkpoints/agent-*/problem.json")):
        with contextlib.suppress(ValueError, LookupError, TypeError):
            return list(json.loads(path.read_bytes())["problem"]["sites"])

    # A comparison has no problem.json, and a run's may be damaged. But a recipe.yaml by itself
    # shows nothing, since it may be the study file.
    has_run = (folder / "compare.json").exists() or any(folder.glob("checkpoints/agent-*/step-*"))
    if has_run and (folder / "recipe.yaml").is_file():
        with contextlib.suppress(InputError):
            return list(read_study(folder / "recipe.yaml").sites or ())
    return None
