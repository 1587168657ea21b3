"""A simulated world of processes and wires, in which a seed decides every delay.

Time is virtual, and only one thread runs at once. So a schedule of minutes takes a fraction of a
second, and the same seed always gives the same run.
"""

import heapq
import itertools
import math
import random
import threading
from collections import Counter, deque

from fedcons.network.membership.linking.link import FrameKind

_running = threading.local()


def current_process():
    return _running.process


def _baton():
    """A lock that one thread waits at, until another releases it."""
    lock = threading.Lock()
    lock.acquire()
    return lock


class _Unwound(BaseException):
    """Ends a thread once the simulation is over."""


class _Task:
    """A thread that runs only while the world's own thread waits for it."""

    def __init__(self, process, work):
        self.process = process
        self.is_over = False
        self.waits = 0
        self._turn = _baton()
        threading.Thread(target=self._run, args=[work], daemon=True).start()
        self.wake(after=0)

    def _run(self, work):
        _running.process, _running.task = self.process, self
        try:
            self._await_turn()
            work()
        except _Unwound:
            pass
        except BaseException as error:
            self.process.world.crashes.append(error)
        finally:
            self.is_over = True
            self.process.world.turn.release()

    def _await_turn(self):
        self._turn.acquire()
        if self.process.world.is_over:
            raise _Unwound

    def wake(self, after):
        """End the present wait after so long, unless something else has by then."""
        wait = self.waits
        self.process.later(after, lambda: self.waits == wait and self.resume())

    def resume(self):
        if not self.is_over:
            self.waits += 1
            self._turn.release()
            self.process.world.turn.acquire()

    def pause(self):
        if self.process.world.is_over:
            raise _Unwound
        self.process.world.turn.release()
        self._await_turn()


class _Condition:
    def __init__(self, lock, world):
        self._real = threading.Condition(lock)
        self._world = world
        self._waiters = []

    def __enter__(self):
        self._real.acquire()

    def __exit__(self, *error):
        self._real.release()

    def wait(self, seconds=None):
        task = _running.task
        self._waiters.append((task, task.waits))
        if seconds is not None:
            task.wake(after=seconds + 1e-9)
        held = self._real._release_save()  # noqa: SLF001
        try:
            task.pause()
        finally:
            self._real._acquire_restore(held)  # noqa: SLF001

    def notify_all(self):
        waiters, self._waiters = self._waiters, []
        for task, wait in waiters:
            if task.waits == wait:
                task.wake(after=self._world.random.uniform(0, 2e-4))


class _Wire:
    """One end. As in TCP, a cut holds frames back, and a close may drop those on their way."""

    def __init__(self, process, peer_rank):
        self.process = process
        self.peer_rank = peer_rank
        self.far = None
        self.is_open = True
        self._leaving = deque()

    def send(self, frame):
        if self.is_open and not self.process.is_dead:
            self.process.sent[FrameKind(frame[0])] += 1
            self._queue(frame)

    def _queue(self, frame):
        self._leaving.append(frame)
        if len(self._leaving) == 1:
            self._carry()

    def _carry(self):
        world, ranks = self.process.world, frozenset((self.process.rank, self.far.process.rank))
        seconds = len(self._leaving[0] or b"") / world.bytes_per_second.get(ranks, math.inf)
        self.far.process.later(world.delay() + seconds, self._arrive)

    def _arrive(self):
        if self.process.world.is_cut(self.process.rank, self.far.process.rank):
            self.far.process.later(0.1, self._arrive)
            return
        frame = self._leaving.popleft()
        if self._leaving:
            self._carry()
        if frame is None:
            self.far.process.listener.closed(self.far)
        elif self.far.is_open:
            self.far.process.listener.received(self.far, frame)

    def close(self):
        if self.is_open:
            self.is_open = False
            for _ in range(self.process.world.random.randint(0, max(0, len(self._leaving) - 1))):
                self._leaving.pop()
            self._queue(None)


class Process:
    """An agent's process. It is its own `Dialler`, and its own `Clock`."""

    address = ""

    def __init__(self, world, rank):
        self.world, self.rank, self.size = world, rank, world.size
        self.name = f"{rank}.{len(world.processes)}"
        self.clock = self
        self.listener = None
        self.is_dead = False
        self.wires = []
        #: The frames that it has sent, by kind, and its dials.
        self.sent, self.dials = Counter(), 0
        self._thaws_at = 0
        self._dialling = set()

    def later(self, seconds, action):
        def act():
            if self.world.now < self._thaws_at:
                self.later(self._thaws_at - self.world.now + self.world.delay(), action)
            elif not self.is_dead:
                _running.process = self
                action()

        self.world.at(self.world.now + seconds, act)

    # What can happen to it

    def kill(self):
        self.is_dead = True
        for wire in self.wires:
            wire.close()

    def freeze(self, seconds):
        self._thaws_at = self.world.now + seconds

    def sleep(self, seconds):
        """Let time pass for the calling thread. A dead process never comes back from it."""
        _running.task.wake(after=seconds)
        _running.task.pause()

    # The clock

    def now(self):
        return self.world.now

    def condition(self, lock):
        return _Condition(lock, self.world)

    def spawn(self, work):
        self.world.tasks.append(_Task(self, work))
        return self.world.tasks[-1]

    def repeat(self, seconds, tick):
        self.later(seconds, lambda: tick() and self.repeat(seconds, tick))

    def start(self, what):
        """Start a thread, as a clock does, or begin to answer, as a dialler does."""
        if not callable(what):
            self.listener = what
            return None
        self.spawn(what)
        return lambda: None

    # The dialler

    def dial(self, rank, address):
        self.world.dials.add((min(rank, self.rank), max(rank, self.rank)))
        if rank in self._dialling:
            return
        self._dialling.add(rank)
        self.dials += 1
        self.later(0.3, lambda: self._dialling.discard(rank))
        for other in self.world.processes:
            if other.rank == rank and other.listener:
                other.later(self.world.random.uniform(0.005, 0.04), lambda o=other: self._meet(o))

    def is_dialling(self, rank):
        return rank in self._dialling

    def _meet(self, other):
        if self.is_dead or self.world.is_cut(self.rank, other.rank):
            return
        if self.world.now < self._thaws_at:
            return
        ours, theirs = _Wire(self, other.rank), _Wire(other, self.rank)
        ours.far, theirs.far = theirs, ours
        self._dialling.discard(other.rank)
        for wire in (ours, theirs):
            wire.process.wires.append(wire)
            wire.process.listener.opened(wire)

    def close(self):
        pass


class World:
    def __init__(self, seed, size):
        self.random = random.Random(seed)
        self.size = size
        self.now = 0.0
        self.processes, self.tasks, self.crashes = [], [], []
        #: The pairs of ranks between which a dial has been tried.
        self.dials = set()
        #: The speed of any slow link, by the frozen set of its two ranks.
        self.bytes_per_second = {}
        self.is_over = False
        self.turn = _baton()
        self.latency = self.random.choice([1e-4, 1e-3, 5e-3])
        self._events, self._order = [], itertools.count()
        self._cut_until = {}

    def delay(self):
        return self.random.expovariate(1 / self.latency)

    def at(self, time, action):
        heapq.heappush(self._events, (time, next(self._order), action))

    def launch(self, rank, program):
        """Run `program(process)` in a new process, which dies when that returns."""
        process = Process(self, rank)
        self.processes.append(process)

        def main():
            program(process)
            process.kill()

        process.spawn(main)
        return process

    def cut(self, ranks, others, seconds):
        for pair in itertools.product(ranks, others):
            self._cut_until[frozenset(pair)] = self.now + seconds

    def is_cut(self, rank, other):
        return self.now < self._cut_until.get(frozenset((rank, other)), 0)

    def advance(self, is_done):
        """Let things happen, until it is true or none is left."""
        while self._events and not self.crashes and not is_done():
            self.now, _, action = heapq.heappop(self._events)
            action()

    def run(self, limit):
        """Run until nothing is left to happen. Returns False if that takes too long."""
        try:
            self.advance(lambda: self.now >= limit)
        finally:
            self.is_over = True
            for task in self.tasks:
                task.resume()
        if self.crashes:
            raise self.crashes[0]
        return all(process.is_dead for process in self.processes)
