"""Being one agent under torchrun: finding the others, and learning which site this process is.

torchrun gives out ranks in no fixed order, but agent i must be the process that has the i-th file
and the i-th checkpoints. So the processes first greet each other, and then choose their numbers.
"""

import os
import signal
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypedDict

import numpy as np

from fedcons import __version__
from fedcons.cli.launching.here import require_file_for_each_agent, run_command_at_agent
from fedcons.errors import InputError, Refusal
from fedcons.network import host
from fedcons.network.agreement import require_same
from fedcons.network.gloo.rendezvous import RollCall
from fedcons.network.launcher import Launch
from fedcons.recipe.reading import Job, load_job
from fedcons.recipe.schema import Tree
from fedcons.saved.checkpoints import agent_folder
from fedcons.saved.run_folder import RunLocation, folder_for, time_stamp

#: Importing torch on a busy host can take this many seconds, whatever the recipe's timeout.
_MIN_TIMEOUT = 30.0


class _Greeting(TypedDict):
    """What a process tells the others before it is an agent. It travels as JSON."""

    #: This host's time stamp. That of rank 0 names the run's folder.
    time: str
    #: The name of the folder in which this process ran before torchrun restarted it.
    restarted: str | None
    #: The agents that this process can be.
    candidates: list[int]
    seed: int


def _candidates(job: Job, folder: Path, size: int) -> list[int]:
    """Return the agents whose file this process has and, if it can, whose checkpoints it has."""
    files = job.recipe.data.files or []
    agents = list(range(size))
    if len(files) == size:
        agents = [agent for agent in agents if os.path.exists(files[agent])]
    if job.recipe.resume:
        with_checkpoints = [agent for agent in agents if agent_folder(folder, agent).is_dir()]
        if with_checkpoints:
            return with_checkpoints
    return agents


def assign(candidates: list[list[int]]) -> list[int]:
    """Return an agent's number for each rank, which is its own rank wherever that will do.

    `candidates` lists, for each rank, the agents that it can be.
    """
    size = len(candidates)
    if all(rank in agents for rank, agents in enumerate(candidates)):
        return list(range(size))
    from scipy.optimize import linear_sum_assignment

    # Keeping its own number saves a rank 1. Being an agent that it cannot be costs more than all
    # such savings together.
    unfit_cost = 2.0 * size
    cost = unfit_cost - np.eye(size)
    for rank, agents in enumerate(candidates):
        cost[rank, agents] -= unfit_cost
    _, agent_of_rank = linear_sum_assignment(cost)
    return agent_of_rank.tolist()


def _restart_note(launch: Launch) -> Path | None:
    """Return the file that keeps the run's folder from one of torchrun's attempts to the next."""
    if launch.attempt is None:
        return None
    return launch.attempt.parent / f"fedcons-folder-{launch.local_rank}"


def _load_job(words: Sequence[str], launch: Launch) -> Job:
    """Load the recipe, and check it against the processes that torchrun has started."""
    job = load_job(words)
    recipe = job.recipe
    if recipe.sites:
        raise InputError("a study makes its own links; run fedcons at each site, without torchrun")
    if recipe.agents not in (None, launch.size):
        raise InputError(f"agents is {recipe.agents}, but {launch.size} processes were started")
    require_file_for_each_agent(recipe.data, launch.size, allow_own_only=launch.local_size == 1)
    recipe.agents = launch.size
    return job


def _resume_if_restarted(job: Job, restart_note: Path | None) -> str | None:
    """If this process ran before, make the recipe resume there, and return the folder's name."""
    if restart_note is None or not restart_note.exists():
        return None
    job.recipe.resume = True
    job.recipe.out = os.fsdecode(restart_note.read_bytes())
    return Path(job.recipe.out).name


def _resume_if_any_restarted(job: Job, greetings: Sequence[Tree]) -> None:
    """Make the recipe resume if any process ran before, since this one may be on a new host."""
    folder_names = [greeting["restarted"] for greeting in greetings if greeting["restarted"]]
    if not folder_names:
        return
    job.recipe.resume = True
    if not job.recipe.out:
        job.recipe.out = os.path.join("logs", Path(folder_names[0]).name)


def _call_roll(
    command: str, launch: Launch, greeting: Mapping[str, object], timeout: float
) -> RollCall:
    """Meet the other processes, and raise on all of them if any has an error."""
    must_match = {"version": __version__, "the command": command}
    roll = RollCall(launch, {**must_match, **greeting}, max(timeout, _MIN_TIMEOUT))

    def part_to_match(entry: Tree | None) -> Tree:
        return {key: (entry or {}).get(key) for key in must_match}

    require_same([part_to_match(entry) for entry in roll.greetings])
    for rank, entry in enumerate(roll.greetings):
        if "error" in entry:
            raise Refusal(rank, entry["error"], entry["error"], own=rank == launch.rank)
    return roll


def run_as_agent(command: str, words: Sequence[str], launch: Launch) -> int:
    """Meet the other processes, become one of the agents, and return the exit status."""
    restart_note = _restart_note(launch)
    try:
        job = _load_job(words, launch)
        restarted = _resume_if_restarted(job, restart_note)
        stamp = time_stamp()
        candidates = _candidates(job, folder_for(job, stamp), launch.size)
    except InputError as error:  # the others must hear of it, or they would wait
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        _call_roll(command, launch, {"error": str(error)}, timeout=0)
        raise

    recipe = job.recipe
    greeting = _Greeting(time=stamp, restarted=restarted, candidates=candidates, seed=recipe.seed)
    roll = _call_roll(command, launch, greeting, recipe.timeout)
    greetings = roll.greetings
    require_same([{"seed": entry["seed"]} for entry in greetings])

    _resume_if_any_restarted(job, greetings)
    first_stamp = Path(greetings[0]["time"]).name  # a peer's text must not lead to another folder
    location = RunLocation(
        folder=folder_for(job, first_stamp),
        renamable=not recipe.out and not recipe.resume,
        session=roll.session,
        speaks=launch.local_rank == 0,
        restart_note=restart_note,
    )
    agent_of_rank = assign([entry["candidates"] for entry in greetings])
    roll.start(agent_of_rank[launch.rank])
    host.share_threads(launch.local_size)
    return run_command_at_agent(command, recipe, location)
