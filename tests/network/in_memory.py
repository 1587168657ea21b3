"""A transport of single links between threads, whose links a test can cut or freeze."""

import threading
from collections import defaultdict, deque
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

from fedcons.network.links import Links
from fedcons.network.liveness.detector import FailureDetector
from fedcons.network.transport import LinkClosedError


class World:
    """All the agents' links. One thread delivers the heartbeats, as a transport's would."""

    def __init__(self, size):
        self.size = size
        self.changed = threading.Condition()
        self.messages = defaultdict(deque)
        self.greetings = defaultdict(dict)
        self.links = {}
        #: Agents whose heartbeats and messages go nowhere.
        self.silenced = set()
        self.detectors = [FailureDetector(rank) for rank in range(size)]
        self.events = SimpleQueue()

    def kill(self, rank):
        self.silenced.add(rank)
        for link in list(self.links.values()):
            if link.rank == rank:
                link.close()

    def run(self, agent):
        """Calls `agent(links)` as each agent. Returns each one's result, or its exception."""

        def one(rank):
            links, error = Links(Transport(self, rank), self.detectors[rank]), None
            try:
                return agent(links)
            except Exception as raised:
                return (error := raised)
            finally:
                links.close_in_silence() if rank in self.silenced else links.close(error)

        threading.Thread(target=lambda: [event() for event in iter(self.events.get, None)]).start()
        pool = ThreadPoolExecutor(self.size)
        try:
            return list(pool.map(one, range(self.size), timeout=30))
        finally:
            self.events.put(None)
            for link in self.links.values():
                link.interrupt()  # so that a test that hangs can still fail


class Transport:
    def __init__(self, world, rank):
        self.world, self.rank, self.size = world, rank, world.size

    def exchange_greetings(self, serial, greeting):
        greetings = self.world.greetings[serial]
        with self.world.changed:
            greetings[self.rank] = greeting
            self.world.changed.notify_all()
            assert self.world.changed.wait_for(lambda: len(greetings) == self.size, 10)
        return [greetings[rank] for rank in range(self.size)]

    def open(self, peers, timeout):
        world = self.world
        with world.changed:
            for peer in peers:
                link = Link(world, self.rank, peer)
                world.detectors[self.rank].link_opened(peer, link)
                world.links[self.rank, peer] = link
            world.changed.notify_all()
            assert world.changed.wait_for(
                lambda: all((peer, self.rank) in world.links for peer in peers), 10
            )
        return {peer: world.links[self.rank, peer] for peer in peers}

    def close(self):
        if self.rank not in self.world.silenced:
            self.world.kill(self.rank)


class Link:
    def __init__(self, world, rank, peer):
        self.world, self.rank, self.peer = world, rank, peer
        self.is_closed = False

    def post(self, what, outgoing, incoming):
        world = self.world
        with world.changed:  # or both ends could each make a queue, and one would be lost
            arrived = world.messages[self.peer, self.rank, what]
        if outgoing is not None and self.rank not in world.silenced:
            with world.changed:
                world.messages[self.rank, self.peer, what].append(outgoing.copy)
                world.changed.notify_all()

        def wait():
            if incoming is not None:
                with world.changed:
                    world.changed.wait_for(lambda: arrived or self.is_closed)
                    if not arrived:
                        raise LinkClosedError
                    incoming[:] = arrived.popleft()

        return wait

    def send_heartbeat(self, heartbeat):
        world = self.world
        if self.rank not in world.silenced and (self.peer, self.rank) in world.links:
            world.events.put(lambda: world.detectors[self.peer].heard(self.rank, heartbeat))

    def interrupt(self):
        with self.world.changed:
            self.is_closed = True
            self.world.changed.notify_all()

    def flush(self, seconds):
        pass

    def close(self):
        self.interrupt()
        self.world.events.put(self.world.links[self.peer, self.rank].interrupt)
        self.world.events.put(lambda: self.world.detectors[self.peer].link_closed(self.rank))
