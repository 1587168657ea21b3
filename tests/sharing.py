"""Agent processes that serve one test after another, since starting them is most of a small run.

They are real agents: fedcons starts them, and they talk over gloo. Only the function that they
run changes from one call to the next. The `shared_agents` fixture puts them behind `spawn`, the
estimators and the commands.

An exception ends the agents as it would end fresh ones, fedcons raises it in the test, and the next
call starts new agents. Only when every agent raises an `InputError`, as in a refusal, do they stay.
"""

import contextlib
import os
import pickle
import signal
import stat
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from multiprocessing import Pipe
from multiprocessing.connection import Connection, wait
from multiprocessing.reduction import DupFd, recv_handle, send_handle

import cloudpickle

from fedcons.errors import InputError, is_relayed_refusal
from fedcons.network.spawn import run_agents
from tests.data.formats.in_process import reading_in_process

#: The modules that call `run_agents`, each by its own import of the name.
CALLERS = ["fedcons.network.spawn", "fedcons.cli.launching.here", "fedcons.training.in_memory"]
#: The descriptors of standard output and error, which pytest points elsewhere for each test.
STREAMS = (1, 2)
#: Seconds that an agent which has finished waits for the others, before it leaves after all.
PATIENCE = 2
#: The same for an agent that has raised an `InputError`.
PATIENCE_AFTER_REFUSAL = 0.2
#: Seconds after which agents that have not met again are taken to be stuck.
MEETING_TIMEOUT = 10


@dataclass
class Refused:
    """An agent's reply in place of a result."""

    error: InputError


def serve(handle):
    """An agent's life: run each function that the test process sends, until it hangs up."""
    refusal = None
    with Connection(handle.detach()) as tests:
        while True:
            try:
                request = tests.recv_bytes()
            except (EOFError, ConnectionResetError):  # the latter if its reply was left unread
                break
            for stream in STREAMS:
                current = recv_handle(tests)
                os.dup2(current, stream)
                os.close(current)
            folder, function, arguments = pickle.loads(request)
            with as_if_fresh(folder), reading_in_process():
                try:
                    reply, refusal = cloudpickle.dumps(function(*arguments)), None
                except InputError as error:
                    reply, refusal = cloudpickle.dumps(Refused(error)), error
            tests.send_bytes(reply)
    if refusal:
        raise refusal


@contextlib.contextmanager
def as_if_fresh(folder):
    """Set up what a new process would have, and then undo what its exit would."""
    import numpy as np
    import torch

    os.chdir(folder)
    torch.seed()
    np.random.seed()
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    with warnings.catch_warnings():
        yield
    for number, handler in handlers.items():
        signal.signal(number, handler)
    sys.stdout.flush()
    sys.stderr.flush()
    unlock_run_folders()


def unlock_run_folders():
    """An agent locks its run's folder through a descriptor that it never closes."""
    for descriptor in map(int, os.listdir("/dev/fd")):
        with contextlib.suppress(OSError):  # the listing's own descriptor is closed by now
            if stat.S_ISDIR(os.fstat(descriptor).st_mode):
                os.close(descriptor)


def meet_again():
    """Fails or hangs unless the agents are still in step, on links that work."""
    from fedcons.network.opening import open_network

    open_network().barrier()


class Group:
    """A number of agents in `serve`, which one long call of `run_agents` watches over."""

    def __init__(self, size):
        self.processes = []
        self._connections = []
        handles = []
        for _ in range(size):
            ours, theirs = Pipe()
            self._connections.append(ours)
            with theirs:
                handles.append((DupFd(theirs.fileno()),))
        self._thread = ThreadPoolExecutor(1)
        self._run = self._thread.submit(run_agents, serve, handles, self.processes.extend)

    def call(self, function, arguments):
        """Run `function(*arguments[i])` on agent i, and return the results by rank."""
        self._send(function, arguments)
        results = {}
        while pending := [each for each in self._connections if each not in results]:
            anyone_waits = any(not finished.closed for finished in results)
            anyone_refused = any(isinstance(each, Refused) for each in results.values())
            patience = PATIENCE_AFTER_REFUSAL if anyone_refused else PATIENCE
            ready = wait(pending, patience if anyone_waits else None)
            if not ready:
                # The rest may be waiting for these in vain, which they learn only if these leave.
                for finished in results:
                    finished.close()
            for connection in ready:
                try:
                    results[connection] = pickle.loads(connection.recv_bytes())
                except (EOFError, ConnectionError):
                    self._raise_failure(finished=results)
        return [results[connection] for connection in self._connections]

    def _send(self, function, arguments):
        for connection, own in zip(self._connections, arguments, strict=True):
            with contextlib.suppress(ConnectionError):  # `call` finds out why the agent has gone
                connection.send_bytes(cloudpickle.dumps((os.getcwd(), function, own)))
                for stream in STREAMS:
                    send_handle(connection, stream, None)

    def _raise_failure(self, finished):
        """An agent has ended, so wait until `run_agents` knows whose error to raise."""
        while not self._run.done():  # one that has replied raises its refusal once it is let go
            for connection in finished:
                connection.close()
            finished = wait([each for each in self._connections if not each.closed], 0.05)
        self._run.result()
        raise AssertionError("an agent left without a result or an error")

    def is_sound(self):
        """Whether the last call left the agents fit for another, even if it caught a fault."""
        if any(connection.closed for connection in self._connections):
            return False
        try:
            self._send(meet_again, [()] * len(self._connections))
            for connection in self._connections:
                if not connection.poll(MEETING_TIMEOUT):
                    return False
                connection.recv_bytes()
        except (EOFError, ConnectionError):
            return False
        return True

    def end(self):
        for process in self.processes:
            process.kill()
        for connection in self._connections:
            connection.close()
        self._thread.shutdown()


class SharedAgents:
    """Keeps an idle `Group` of each size that has been asked for."""

    def __init__(self):
        self._idle = {}

    def run_agents(self, fn, arguments, started=None):
        """Stands in for the function of this name. No signal is passed on to shared agents."""
        size = len(arguments)
        group = self._idle.pop(size, None) or Group(size)
        try:
            results = group.call(fn, arguments)
            if group.is_sound():
                self._idle[size] = group
        finally:
            if size not in self._idle:
                group.end()
        refusals = [each.error for each in results if isinstance(each, Refused)]
        if refusals:
            raise min(refusals, key=is_relayed_refusal)
        return results

    def end(self):
        while self._idle:
            _, group = self._idle.popitem()
            group.end()
