"""Each agent's checkpoints, of which the agents always have a step in common.

A checkpoint is deleted only after all agents have written two later ones.
"""

import contextlib
import io
import json
import zipfile
from pathlib import Path

import torch

from fedcons import notes
from fedcons.errors import InputError
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.optim.state import Packed
from fedcons.saved.files import write_json, write_whole, writing
from fedcons.saved.run_folder import RESULTS

#: Since version 2, the solvers' coordinates are balanced where the columns call for it.
FORMAT_VERSION = 2
_KEPT = 2


def agent_folder(run: Path, agent: int) -> Path:
    return run / "checkpoints" / f"agent-{agent}"


def _require_known(stored: Packed, path: Path) -> None:
    if stored["format_version"] > FORMAT_VERSION:
        raise InputError(f"{path} is from a later fedcons; upgrade to resume it")


def earlier_optimizers(network: Network, run: Path) -> list[str]:
    """What the agents began the run with, as far as they have a record of it."""
    own = []
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        stored = json.loads((agent_folder(run, network.rank) / "problem.json").read_bytes())
        own.append(str(stored["problem"]["the optimizer"]))
    return network.union(Purpose.CONTROL, [own])[0]


class Checkpoints:
    """`problem` holds what must not change between a run and its continuation."""

    def __init__(self, network: Network, run: Path, problem: Packed) -> None:
        self._network, self.run, self._problem = network, run, json.loads(json.dumps(problem))
        self._folder = agent_folder(run, network.rank)
        self._steps: list[int] = []

    def _path(self, step: int) -> Path:
        return self._folder / f"step-{step:08d}.pt"

    def _load(self, path: Path) -> Packed | None:
        try:
            with zipfile.ZipFile(path) as archive:  # torch.load does not test the checksums
                whole = archive.testzip() is None
            stored = torch.load(path, weights_only=True)
            _require_known(stored, path)
            if whole and path == self._path(stored["step"]) and "solver" in stored:
                self._require_same(stored["problem"])
                return dict(stored)
        except InputError:
            raise
        except Exception:  # damage can surface as any error of zipfile's or the unpickler's
            pass
        notes.own(f"{path} is damaged, and is passed over")
        return None

    def _require_same(self, before: Packed) -> None:
        for key, value in before.items():
            if (now := self._problem.get(key)) != value:
                change = f"{key} was {json.dumps(value)} and is now {json.dumps(now)}"
                change = "the data has changed" if key == "data" else change
                raise InputError(
                    f"cannot resume {self.run}: {change}; restore that, or start a new run in "
                    "another folder"
                )

    def _took_part(self) -> bool:
        """Whether this agent began the run, even if it has no checkpoint yet."""
        path = self._folder / "problem.json"
        try:
            stored = json.loads(path.read_bytes())
            _require_known(stored, path)
            self._require_same(stored["problem"])
        except InputError:
            raise
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            return False
        return True

    def _latest_in_common(self) -> Packed | None:
        network = self._network
        with network.together():
            took_part = self._took_part()
            loaded = map(self._load, sorted(self._folder.glob("step-*.pt")))
            own = {stored["step"]: stored for stored in loaded if stored}
        everyone = network.gather(Purpose.CONTROL, list(own))
        with network.together():
            finished = any((self.run / name).exists() for name in RESULTS)
            if not (took_part or own) and (finished or any(everyone)):
                raise InputError(
                    f"cannot resume: {self._folder} is missing, but the run had begun; check out "
                    "and agents, or start a new run in another folder"
                )
        self._steps = sorted(set(own).intersection(*everyone))
        if not self._steps:
            notes.shared(f"{self.run} has no checkpoint to resume, so this starts afresh")
            return None
        latest = own[self._steps[-1]]
        return {**latest["solver"], "format_version": latest["format_version"]}

    def begin(self, resume: bool) -> Packed | None:
        """The solver's state to go on from, if there is one."""
        state = self._latest_in_common() if resume else None
        with self._network.together():
            described = {"format_version": FORMAT_VERSION, "problem": self._problem}
            write_json(self._folder / "problem.json", described)
        return state

    def save(self, step: int, state: Packed) -> None:
        if step in self._steps:
            return
        stored = {"format_version": FORMAT_VERSION, "step": step, "problem": self._problem}
        with self._network.together(), writing(self._path(step)):
            torch.save({**stored, "solver": state}, buffer := io.BytesIO())
            write_whole(self._path(step), buffer.getbuffer())
        self._steps = [*self._steps, step][-_KEPT:]
        for path in {*self._folder.glob("step-*.pt")} - {*map(self._path, self._steps)}:
            with contextlib.suppress(OSError):
                path.unlink()
