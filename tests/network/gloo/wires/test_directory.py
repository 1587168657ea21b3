"""Finding the agents' addresses through a store that has outlived them."""

import socket
import threading

import torch.distributed as dist

from fedcons.network.gloo.wires import directory
from fedcons.network.gloo.wires.dialler import GlooDialler
from fedcons.network.gloo.wires.directory import ProcessInfo
from tests.commands import wait_until


class Listener:
    def __init__(self):
        self.wires, self.has_opened = [], threading.Event()

    def opened(self, wire):
        self.wires.append(wire)
        self.has_opened.set()

    def received(self, wire, frame):
        pass

    def closed(self, wire):
        pass


def test_an_address_from_before_a_restart_is_looked_up_again(monkeypatch):
    store, listeners, diallers = dist.HashStore(), [Listener(), Listener()], []
    monkeypatch.setattr(directory, "default_store", lambda: store)
    monkeypatch.delenv("MASTER_ADDR", raising=False)

    def start(rank):
        """With no rendezvous port there is no usual port either, so only the store can tell."""
        diallers.append(GlooDialler(ProcessInfo(rank, 2, "127.0.0.1", None), run_number=0))
        diallers[rank].start(listeners[rank])

    def dial_until(is_done):
        wait_until(lambda: diallers[0].dial(1, None) or is_done())

    try:
        with socket.create_server(("127.0.0.1", 0)) as old_server:
            store.set("fedcons-addresses/0/1", f"127.0.0.1:{old_server.getsockname()[1]}")
            start(0)
            dial_until(lambda: diallers[0].is_dialling(1))
            old_server.settimeout(30)
            old_server.accept()[0].close()
            start(1)
        dial_until(lambda: all(listener.has_opened.is_set() for listener in listeners))
        assert [listener.wires[0].peer_rank for listener in listeners] == [1, 0]
    finally:
        for listener in listeners:
            for wire in listener.wires:
                wire.close()
        for dialler in diallers:
            dialler.close()
