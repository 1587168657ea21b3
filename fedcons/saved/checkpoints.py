"""Each agent's checkpoints, of which the agents always have a step in common.

A checkpoint is deleted only after all agents have written two later ones.
"""

import contextlib
import io
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch

from fedcons import notes
from fedcons.data.table import RULES
from fedcons.errors import InputError
from fedcons.network.agreement import contrast
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.optim.state import Packed
from fedcons.saved.files import write_json, write_whole, writing
from fedcons.saved.run_folder import RESULTS
from fedcons.saved.tensor_file import load_tensors

#: Since version 2, the solvers' coordinates are balanced where the columns call for it.
FORMAT_VERSION = 2
_CHECKPOINTS_KEPT = 2
#: What a run overwrites or deletes in its folder, besides the checkpoints.
_REPLACED = (*RESULTS, "recipe.yaml", "coefficients.csv", "solution.json")
#: The keys under which a problem's description has the data's fingerprint and the method's name.
DATA_KEY = "data"
OPTIMIZER_KEY = "the optimizer"


@dataclass
class ResumePoint:
    """This agent's checkpoint at the latest step that all agents have."""

    #: What `Solver.snapshot` returned.
    snapshot: Packed
    format_version: int


def agent_folder(run: Path, agent: int) -> Path:
    return run / "checkpoints" / f"agent-{agent}"


def _require_known_version(stored: Packed, path: Path) -> None:
    if stored["format_version"] > FORMAT_VERSION:
        raise InputError(f"{path} is from a later fedcons; upgrade to resume it")


def earlier_optimizers(network: Network, run: Path) -> list[str]:
    """Return the optimizers that the agents began the run with, as far as they have a record."""
    own = []
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        stored = json.loads((agent_folder(run, network.rank) / "problem.json").read_bytes())
        own.append(str(stored["problem"][OPTIMIZER_KEY]))
    (names,) = network.union(Purpose.CONTROL, [own])
    return names


class EarlierReading(NamedTuple):
    """The version of the rules by which a run read its files, and its fingerprint of them."""

    rules: int
    fingerprint: str


def earlier_reading(run: Path, agent: int) -> EarlierReading | None:
    """Return how an agent read its file when the run began, if it has a record."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
        stored = json.loads((agent_folder(run, agent) / "problem.json").read_bytes())
        rules = stored.get("rules", stored["format_version"])  # the two were once the same
        if rules in range(1, RULES + 1):
            return EarlierReading(rules, stored["problem"][DATA_KEY])
    return None


class Checkpoints:
    """One agent's folder of checkpoints. All agents call `begin` once, and then `save`, together.

    `problem` describes what must not change between a run and its continuation. It is stored in
    problem.json and in every checkpoint, and a run that differs from it is not resumed.
    """

    def __init__(self, network: Network, run: Path, problem: Packed) -> None:
        self.run = run
        self._network = network
        self._problem = json.loads(json.dumps(problem))  # it must compare equal when read back
        self._folder = agent_folder(run, network.rank)
        #: The steps at which every agent has a checkpoint, in rising order.
        self._common_steps: list[int] = []

    def begin(self, resume: bool, rules: int = RULES) -> ResumePoint | None:
        """Record the problem and, if `resume` is set, return the point to go on from, if any.

        `rules` is the version of those by which the files were read.
        """
        point = self._latest_in_common() if resume else None
        with self._network.together():
            description = {
                "format_version": FORMAT_VERSION,
                "rules": rules,
                "problem": self._problem,
            }
            write_json(self._folder / "problem.json", description)
        return point

    def save(self, step: int, snapshot: Packed) -> None:
        """Write a checkpoint and, once all agents have written theirs, delete the old ones."""
        if step in self._common_steps:
            return
        stored = {
            "format_version": FORMAT_VERSION,
            "step": step,
            "problem": self._problem,
            "solver": snapshot,
        }
        with self._network.together(), writing(self._path(step)):
            buffer = io.BytesIO()
            torch.save(stored, buffer)
            write_whole(self._path(step), buffer.getbuffer())

        self._common_steps = [*self._common_steps, step][-_CHECKPOINTS_KEPT:]
        kept = {self._path(common) for common in self._common_steps}
        for path in self._files():
            if path not in kept:
                with contextlib.suppress(OSError):
                    path.unlink()

    def _path(self, step: int) -> Path:
        return self._folder / f"step-{step:08d}.pt"

    def _files(self) -> list[Path]:
        return sorted(self._folder.glob("step-*.pt"))

    def _latest_in_common(self) -> ResumePoint | None:
        network = self._network
        with network.together():
            began = self._has_begun()
            own = {stored["step"]: stored for stored in map(self._load, self._files()) if stored}
        steps_by_agent = network.gather(Purpose.CONTROL, list(own))

        with network.together():
            finished = any((self.run / name).exists() for name in RESULTS)
            run_has_progress = finished or any(steps_by_agent)
            if run_has_progress and not began and not own:
                raise InputError(
                    f"cannot resume: {self._folder} is missing, but the run had begun; check out "
                    "and agents, or start a new run in another folder"
                )
            if not own and not any(self.run.glob("checkpoints/agent-*/problem.json")):
                self._require_nothing_to_lose()

        self._common_steps = sorted(set(own).intersection(*steps_by_agent))
        if not self._common_steps:
            notes.shared(f"{self.run} has no checkpoint to resume, so this starts afresh")
            return None
        latest = own[self._common_steps[-1]]
        return ResumePoint(latest["solver"], latest["format_version"])

    def _require_nothing_to_lose(self) -> None:
        """Refuse to start afresh over files that no run has written. Other files may stay."""
        for path in (*(self.run / name for name in _REPLACED), *self._files()):
            if os.path.lexists(path):
                raise InputError(
                    f"cannot resume: {self.run} holds no run, and starting one would replace "
                    f"{path.name}; set out to the run's folder, or to a new one"
                )

    def _has_begun(self) -> bool:
        """Whether this agent began the run, even if it has no checkpoint yet."""
        path = self._folder / "problem.json"
        try:
            stored = json.loads(path.read_bytes())
            _require_known_version(stored, path)
            self._require_same_problem(stored["problem"])
        except InputError:  # it is a ValueError too, but must end the run
            raise
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            return False
        return True

    def _load(self, path: Path) -> Packed | None:
        """Return a checkpoint's content, or warn and return None if it is damaged."""
        try:
            stored = load_tensors(path)
            _require_known_version(stored, path)
            if path == self._path(stored["step"]) and "solver" in stored:
                self._require_same_problem(stored["problem"])
                return dict(stored)
        except InputError:
            raise
        except Exception:  # damage can surface as any error of zipfile's or the unpickler's
            pass
        notes.own(f"{path} is damaged, and is passed over")
        return None

    def _require_same_problem(self, stored_problem: Packed) -> None:
        for key, before in stored_problem.items():
            now = self._problem.get(key)
            if now == before:
                continue
            old, new = contrast(json.dumps(before), json.dumps(now))
            change = f"{key} was {old} and is now {new}"
            if key == DATA_KEY:
                change = "the data has changed"  # two fingerprints would tell the user nothing
            raise InputError(
                f"cannot resume {self.run}: {change}; restore that, or start a new run in "
                "another folder"
            )
