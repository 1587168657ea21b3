"""Running a command's agents on this machine. This process never imports torch."""

import contextlib
import os
import secrets
import signal
import threading
from collections.abc import Callable, Iterator
from importlib import import_module
from multiprocessing.process import BaseProcess

from fedcons.errors import AgentLostError, InputError
from fedcons.network.spawn import run_agents, warm_up
from fedcons.recipe.reading import Job
from fedcons.recipe.schema import Data, Recipe
from fedcons.saved.run_folder import Seat, folder_for, time_stamp


def act(command: str, recipe: Recipe, location: Seat) -> int:
    """Be one agent of a command, in a process whose group has started."""
    from fedcons.training.context import open_run

    with open_run(
        recipe, location, needs_free_folder=command not in ("check", "describe")
    ) as context:
        return int(import_module(f"fedcons.cli.{command}").run_at_agent(recipe, context))


def require_one_each(data: Data, agents: int, own_only: bool = False) -> None:
    """With `own_only`, a list may instead hold just this host's file."""
    for key in ("files", "test"):
        paths = getattr(data, key)
        if isinstance(paths, list) and len(paths) != agents and not (own_only and len(paths) == 1):
            raise InputError(f"data.{key} has {len(paths)} file(s), but there are {agents} agents")


def _count_agents(recipe: Recipe) -> int:
    if recipe.agents is None and recipe.data.split.startswith("by:"):
        from fedcons.training.whole_table import agents_by_value

        return agents_by_value(recipe)
    return recipe.agents or len(recipe.data.files or ()) or 4


@contextlib.contextmanager
def _handling(handler: Callable[[int, object], None]) -> Iterator[None]:
    allowed = threading.current_thread() is threading.main_thread()
    numbers = [signal.SIGINT, signal.SIGTERM] * allowed
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)


def run_here(command: str, job: Job) -> int:
    """Returns the exit status. A first signal asks for a checkpoint, and a second ends the run."""
    recipe, folder, session = job.recipe, folder_for(job, time_stamp()), secrets.token_hex(8)
    samples = ["sklearn.datasets"] * (recipe.data.dataset not in (None, "gaussian"))
    warm_up([f"fedcons.cli.{command}", *samples])
    recipe.agents = agents = _count_agents(recipe)
    require_one_each(recipe.data, agents)
    renamable = not (recipe.out or recipe.resume)
    seats = [Seat(folder, renamable, session, speaks=rank == 0) for rank in range(agents)]
    processes: list[BaseProcess] = []
    signals: list[int] = []

    def pass_on(number: int, frame: object) -> None:
        signals.append(number)
        if len(signals) > 1 or not processes:
            raise KeyboardInterrupt(signals[0])
        for process in processes:
            with contextlib.suppress(ProcessLookupError):
                os.kill(process.pid or 0, signal.SIGTERM)

    try:
        with _handling(pass_on):
            status, *_ = run_agents(act, [(command, recipe, s) for s in seats], processes.extend)
    except AgentLostError:
        if signals:  # they had not begun to solve, so there was nothing to keep
            raise KeyboardInterrupt(signals[0]) from None
        raise
    return 128 + signals[0] if signals and status > 128 else status
