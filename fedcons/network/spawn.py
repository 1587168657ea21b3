"""Starting agents as real gloo processes on this machine. The caller need not import torch."""

import contextlib
import gc
import io
import linecache
import marshal
import multiprocessing
import os
import pickle
import shutil
import signal
import sys
import tempfile
import threading
import time
import traceback
import types
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, NoReturn, TypeVar

import cloudpickle

from fedcons.errors import AgentLostError, InputError, is_relayed_refusal
from fedcons.network import host
from fedcons.network.launcher import MAX_AGENTS, current_launch
from fedcons.network.study import Study

T = TypeVar("T")
#: After a failure, seconds that the other agents get to report theirs.
_GRACE = 3.0
_STARTING = threading.Lock()
#: On Linux, agents are forked from a server that has imported torch once for all of them.
_START_METHOD = "forkserver" if sys.platform == "linux" else "spawn"
#: What every agent would otherwise import for itself.
_ALWAYS_IMPORTED = ["fedcons.network.membership.joining", "multiprocessing.popen_forkserver"]


def spawn(fn: Callable[..., T], agents: int = 4, args: Sequence[object] = ()) -> list[T]:
    """Run `fn(*args)` in `agents` gloo processes on this machine.

    Each process has the default process group started, on loopback only. `fn` may be a lambda or
    come from a notebook, and the calling script needs no `__main__` guard.

    Returns:
        The results, by rank.

    Raises:
        The first failure, with the agent's traceback as a note, or `AgentLostError` if an agent
        died. No process outlives the call.
    """
    require_agent_count(agents)
    warm_up(["fedcons.optim", "torch._dynamo"])
    return run_agents(fn, [tuple(args)] * agents)


def require_agent_count(agents: object) -> None:
    if isinstance(agents, bool) or not isinstance(agents, int) or not 1 <= agents <= MAX_AGENTS:
        raise InputError(f"agents must be a whole number from 1 to {MAX_AGENTS}, not {agents!r}")


def is_an_agent() -> bool:
    """Say whether this process was launched as one, or has joined others. It imports no torch."""
    distributed = sys.modules.get("torch.distributed")
    has_group = distributed is not None and distributed.is_initialized()
    return Study.current is not None or has_group or current_launch() is not None


def warm_up(modules: list[str]) -> None:
    """Start the server that agents are forked from, so that they share its imports."""
    if _START_METHOD == "forkserver":
        from multiprocessing import forkserver, resource_tracker

        if multiprocessing.get_start_method(allow_none=True) == "loky":
            modules = [*modules, "joblib"]  # children must know their parent's start method
        forkserver.set_forkserver_preload([*_ALWAYS_IMPORTED, *modules])
        # Ctrl-C reaches the whole process group, and is the agents' to handle, not the server's.
        resource_tracker.ensure_running()
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
        try:
            forkserver.ensure_running()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)


def cool_down() -> None:
    """End that server at once, in a program that is about to exit."""
    server = getattr(sys.modules.get("multiprocessing.forkserver"), "_forkserver", None)
    pid = getattr(server, "_forkserver_pid", None)
    if pid:
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)


class _Stream:
    """The caller's standard output or error as it is now, which the server's may not be.

    Unpickling one in an agent makes it that agent's own.
    """

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor

    def __reduce__(self) -> tuple[object, ...]:
        from multiprocessing.reduction import DupFd

        return _adopt, (DupFd(self.descriptor), self.descriptor)


def _adopt(handle: Any, descriptor: int) -> None:
    os.dup2(handle.detach(), descriptor)


@dataclass
class _Job:
    """What an agent is started with. `folder` is the private one in which the agents meet."""

    rank: int
    size: int
    folder: str
    environment: dict[str, str]
    streams: list[_Stream]


@dataclass
class _Raised:
    """An agent's exception and traceback, apart since some exceptions pickle without notes."""

    error: BaseException
    trace: str


def _end_with_parent(folder: str) -> None:
    """Wait for the caller to die, if it ever does, and then end this agent too."""
    parent = multiprocessing.parent_process()
    if parent is not None:
        parent.join()
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(1)


def _become_agent(job: _Job) -> None:
    """Take on the caller's environment and a share of the cores, and start the process group."""
    import numpy as np
    import torch

    from fedcons.network.gloo.rendezvous import start_local_group

    os.environ.clear()
    os.environ.update(job.environment)
    os.environ.update(RANK=str(job.rank), WORLD_SIZE=str(job.size))
    os.environ.update(LOCAL_RANK=str(job.rank), LOCAL_WORLD_SIZE=str(job.size))
    torch.seed()  # forked agents would otherwise all draw the same numbers
    np.random.seed()
    host.schedule_in_batches(job.size)
    host.share_threads(job.size)
    start_local_group(job.folder, job.rank, job.size)


def _agent(job: _Job, pipe: Connection) -> None:
    """Be one agent: read a function from the pipe, run it, and write the reply."""
    threading.Thread(target=_end_with_parent, args=[job.folder], daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the launcher decides what Ctrl-C means
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT, signal.SIGTERM})
    from fedcons.network.gloo.launched import close_launched_links
    from fedcons.network.membership.joining import leave_run

    gc.freeze()  # or a collection would walk, and so copy, all that was imported before the fork
    failure = None
    try:
        fn, args = pickle.loads(pipe.recv_bytes())  # from the launcher, never from a peer
        _become_agent(job)
        reply = cloudpickle.dumps(fn(*args))
    except BaseException as error:
        failure = error
        trace = f"Raised by agent {job.rank}:\n{traceback.format_exc()}"
        reply = cloudpickle.dumps(_Raised(_picklable(error), trace))
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    pipe.send_bytes(reply)
    leave_run(failure)
    close_launched_links(failure)


def _picklable(error: BaseException) -> BaseException:
    """Return a copy of the exception, or one with its words if it does not survive pickling."""
    try:
        return pickle.loads(cloudpickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


class _SourcePickler(cloudpickle.Pickler):
    """Keeps what an agent's traceback needs of a script or a notebook, which cloudpickle drops."""

    def reducer_override(self, value: object) -> Any:
        if not isinstance(value, types.CodeType):
            return super().reducer_override(value)
        is_on_disk = os.path.exists(value.co_filename)
        lines = [] if is_on_disk else linecache.getlines(value.co_filename)
        return _load_code, (marshal.dumps(value), lines)


def _load_code(marshalled: bytes, lines: list[str]) -> types.CodeType:
    code = marshal.loads(marshalled)
    if lines:  # an entry without a time is never checked against the disk
        linecache.cache[code.co_filename] = sum(map(len, lines)), None, lines, code.co_filename
    return code


def _pickled_with_sources(value: object) -> bytes:
    written = io.BytesIO()
    _SourcePickler(written).dump(value)
    return written.getvalue()


@contextlib.contextmanager
def _main_hidden() -> Iterator[None]:
    """Keep multiprocessing from running the caller's script again in every agent."""
    with _STARTING:
        main, sys.modules["__main__"] = sys.modules["__main__"], types.ModuleType("__main__")
        try:
            yield
        finally:
            sys.modules["__main__"] = main


def run_agents(
    fn: Callable[..., T],
    arguments: Sequence[tuple[object, ...]],
    started: Callable[[list[BaseProcess]], None] | None = None,
) -> list[T]:
    """Run `fn(*arguments[i])` as agent i. `started` is told the processes."""
    context: Any = multiprocessing.get_context(_START_METHOD)
    size = len(arguments)
    processes: list[BaseProcess] = []
    pipes: list[Connection] = []
    streams = [_Stream(1), _Stream(2)] if _START_METHOD == "forkserver" else []
    with tempfile.TemporaryDirectory(prefix="fedcons-", ignore_cleanup_errors=True) as folder:
        try:
            for rank in range(size):
                ours, theirs = context.Pipe()
                job = _Job(rank, size, folder, dict(os.environ), streams)
                process = context.Process(target=_agent, args=(job, theirs), name=f"agent {rank}")
                with _main_hidden():
                    process.start()
                theirs.close()
                processes.append(process)
                pipes.append(ours)
            if started:
                started(processes)
            for pipe, args in zip(pipes, arguments, strict=True):
                with contextlib.suppress(ConnectionError):  # its death is reported below
                    pipe.send_bytes(_pickled_with_sources((fn, args)))
            results = _collect(processes, pipes)
            for process in processes:
                process.join(_GRACE)
            return results
        finally:
            for process in processes:
                process.kill()
            for process, pipe in zip(processes, pipes, strict=True):
                process.join()
                pipe.close()


def _collect(processes: list[BaseProcess], pipes: list[Connection]) -> list[Any]:
    """Return every agent's result, or raise the failure that says the most.

    An agent that only reports another's failure is heard last, if the one at fault says nothing.
    """
    results: list[Any] = [None] * len(pipes)
    second_hand: _Raised | None = None
    pending = dict(enumerate(pipes))
    deadline: float | None = None
    while pending:
        seconds = None if deadline is None else max(0, deadline - time.monotonic())
        ready = wait(list(pending.values()), seconds)
        if not ready:
            break
        for rank in [rank for rank, pipe in pending.items() if pipe in ready]:
            reply = _read_reply(rank, pending.pop(rank), processes[rank])
            if not isinstance(reply, _Raised):
                results[rank] = reply
            elif not (is_relayed_refusal(reply.error) or isinstance(reply.error, AgentLostError)):
                _raise_from_agent(reply)
            elif second_hand is None:
                second_hand = reply
                deadline = time.monotonic() + _GRACE
    if second_hand is not None:
        _raise_from_agent(second_hand)
    return results


def _raise_from_agent(raised: _Raised) -> NoReturn:
    """Raise the agent's exception, with its traceback as a note.

    Python 3.10 prints no notes, so there the traceback is also given as the cause.
    """
    error, trace = raised.error, raised.trace
    error.__notes__ = [*getattr(error, "__notes__", ()), trace]  # add_note needs Python 3.11
    if sys.version_info < (3, 11):
        raise error from RuntimeError(trace)
    raise error


def _read_reply(rank: int, pipe: Connection, process: BaseProcess) -> object:
    """Return the result of the agent's function, or a `_Raised`."""
    try:
        return pickle.loads(pipe.recv_bytes())
    except (EOFError, ConnectionError):
        process.join(1)
        code = process.exitcode or 0
        how = f"was killed by signal {-code}" if code < 0 else f"exited with status {code}"
        raise AgentLostError(f"agent {rank} was lost: it {how}", rank) from None
