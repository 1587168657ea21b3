"""Running a command's agents on this machine. The launching process never imports torch."""

import contextlib
import os
import secrets
import signal
import threading
from collections.abc import Iterator
from importlib import import_module
from multiprocessing.process import BaseProcess

from fedcons.cli.status import SIGNALLED
from fedcons.errors import AgentLostError, InputError
from fedcons.network.spawn import run_agents, warm_up
from fedcons.recipe.reading import Job
from fedcons.recipe.schema import Data, Recipe
from fedcons.saved.run_folder import RunLocation, folder_for, time_stamp

_DEFAULT_AGENTS = 4


def run_command_at_agent(command: str, recipe: Recipe, location: RunLocation) -> int:
    """Be one agent of a command, in a process whose group has started. Return its exit status."""
    from fedcons.training.context import open_run

    needs_free_folder = command not in ("check", "describe")
    with open_run(recipe, location, needs_free_folder) as context:
        module = import_module(f"fedcons.cli.{command}")
        return int(module.run_at_agent(recipe, context))


def require_file_for_each_agent(data: Data, agents: int, allow_own_only: bool = False) -> None:
    """Refuse a list of files of the wrong length.

    With `allow_own_only`, a list may instead hold just this host's file.
    """
    for key, paths in (("data.files", data.files), ("data.test", data.test)):
        if not isinstance(paths, list) or (allow_own_only and len(paths) == 1):
            continue
        if len(paths) != agents:
            raise InputError(f"{key} has {len(paths)} file(s), but there are {agents} agents")


def _count_agents(recipe: Recipe) -> int:
    if recipe.agents is not None:
        return recipe.agents
    if recipe.data.split.startswith("by:"):
        from fedcons.training.reading import agents_by_value

        return agents_by_value(recipe)
    if recipe.data.files:
        return len(recipe.data.files)
    return _DEFAULT_AGENTS


def _modules_to_preload(command: str, recipe: Recipe) -> list[str]:
    """Return what every agent would import, so that the server that forks them does it once."""
    modules = [f"fedcons.cli.{command}"]
    if recipe.data.dataset not in (None, "gaussian"):
        modules.append("sklearn.datasets")
    return modules


class _SignalRelay:
    """Passes the launcher's first signal on to its agents, which then stop with a checkpoint.

    A second signal, or one that comes before the agents have started, raises `KeyboardInterrupt`.
    """

    def __init__(self) -> None:
        self.first_signal: int | None = None
        self._processes: list[BaseProcess] = []

    def add_agents(self, processes: list[BaseProcess]) -> None:
        self._processes.extend(processes)

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        """Handle SIGINT and SIGTERM inside, if this is the main thread. No other thread may."""
        earlier_handlers = {}
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                earlier_handlers[number] = signal.signal(number, self._on_signal)
        try:
            yield
        finally:
            for number, handler in earlier_handlers.items():
                signal.signal(number, handler)

    def _on_signal(self, number: int, frame: object) -> None:
        if self.first_signal is not None:
            raise KeyboardInterrupt(self.first_signal)
        self.first_signal = number
        if not self._processes:
            raise KeyboardInterrupt(number)
        for process in self._processes:
            with contextlib.suppress(ProcessLookupError):
                os.kill(process.pid or 0, signal.SIGTERM)


def run_here(command: str, job: Job) -> int:
    """Start a process for each agent, wait for them all, and return the exit status."""
    recipe = job.recipe
    folder = folder_for(job, time_stamp())
    warm_up(_modules_to_preload(command, recipe))
    recipe.agents = _count_agents(recipe)
    require_file_for_each_agent(recipe.data, recipe.agents)

    renamable = not recipe.out and not recipe.resume
    session = secrets.token_hex(8)
    arguments = [
        (command, recipe, RunLocation(folder, renamable, session, speaks=rank == 0))
        for rank in range(recipe.agents)
    ]
    relay = _SignalRelay()
    try:
        with relay.installed():
            status = run_agents(run_command_at_agent, arguments, relay.add_agents)[0]
    except AgentLostError:
        if relay.first_signal is None:
            raise
        # The signal killed them. They had not begun to solve, so there was nothing to keep.
        raise KeyboardInterrupt(relay.first_signal) from None

    if relay.first_signal is not None and status > SIGNALLED:
        return SIGNALLED + relay.first_signal  # the agents had SIGTERM, whatever the user sent
    return status
