"""Idle connections neither use up a site's open files nor keep the other sites out for good."""

import contextlib
import socket
import subprocess
import sys
import threading
from pathlib import Path
from queue import SimpleQueue

import pytest

from fedcons.network.tls.endpoint import LINK, Endpoint
from fedcons.network.tls.identity import Key, Site
from tests.commands import wait_until
from tests.network.tls.studies import free_ports

#: Site 0, which may open 256 files. It answers each frame with whether it can open one more.
LISTENER = """if True:
    import os, queue, resource, sys
    from fedcons.network.tls.endpoint import LINK, Endpoint
    from fedcons.network.tls.identity import Certificate, Key, Site

    class Answers:
        def __init__(self, peer):
            self.frames = queue.SimpleQueue()
        def frames_to_send(self):
            return iter(self.frames.get, None)
        def receive(self, frames):
            try:
                for _ in frames:
                    try:
                        open(os.devnull).close()
                        self.frames.put(b"can write")
                    except OSError as error:
                        self.frames.put(error.strerror.encode())
            finally:
                self.frames.put(None)

    address, size, timeout = sys.argv[1:]
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
    sites = [Site("", Certificate.read(f"{rank}.crt"), None) for rank in range(int(size))]
    endpoint = Endpoint(sites, 0, Key.read("0.key"), float(timeout))
    endpoint.answer(LINK, Answers)
    endpoint.listen(address)
    print(flush=True)
    sys.stdin.read()
"""


class Caller:
    """One site's call to site 0."""

    def __init__(self, endpoint):
        self.questions, self.answers = SimpleQueue(), SimpleQueue()
        threading.Thread(target=endpoint.dial, args=(0, LINK, self), daemon=True).start()

    def frames_to_send(self):
        return iter(self.questions.get, None)

    def receive(self, frames):
        try:
            for frame in frames:
                self.answers.put(frame)
        finally:
            self.answers.put(None)
            self.questions.put(None)

    def ask(self):
        self.questions.put(b"?")
        return self.answers.get(timeout=60)


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Starts site 0, and returns its port and the other sites' endpoints."""
    monkeypatch.chdir(tmp_path)
    port = next(free_ports())

    def start(size, timeout):
        keys, address = [Key.make() for _ in range(size)], f"127.0.0.1:{port}"
        sites = [Site(str(rank), key.certify(str(rank)), address) for rank, key in enumerate(keys)]
        Path("0.key").write_bytes(keys[0].pem)
        for site in sites:
            Path(f"{site.name}.crt").write_bytes(site.certificate.pem)
        words = [sys.executable, "-c", LISTENER, address, str(size), str(timeout)]
        process = subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        stack.enter_context(process)
        stack.callback(process.kill)
        process.stdout.readline()
        return port, [Endpoint(sites, rank, keys[rank], timeout) for rank in range(1, size)]

    with contextlib.ExitStack() as stack:
        yield start


@contextlib.contextmanager
def idle_connections(port):
    with contextlib.ExitStack() as stack:
        yield [
            stack.enter_context(socket.create_connection(("127.0.0.1", port), timeout=30))
            for _ in range(300)
        ]


def test_a_hundred_sites_connect_and_strangers_leave_files_to_open(study):
    port, endpoints = study(size=100, timeout=60)
    callers = [Caller(endpoint) for endpoint in endpoints]
    assert {caller.ask() for caller in callers} == {b"can write"}
    with idle_connections(port) as strangers:
        assert strangers[-1].recv(1) == b""  # it was turned away, so the rest have been taken in
        assert {caller.ask() for caller in callers} == {b"can write"}
        strangers[0].setblocking(False)
        with pytest.raises(BlockingIOError):  # so it was the cap that made room, and not time
            strangers[0].recv(1)


def test_a_link_outlasts_the_strangers_and_a_dropped_one_reopens(study):
    port, (staying, dropping) = study(size=3, timeout=6)
    stays = Caller(staying)
    assert stays.ask() == b"can write"
    with idle_connections(port) as strangers:
        assert strangers[0].recv(1) == b""
        wait_until(lambda: Caller(dropping).ask() == b"can write")
        assert stays.ask() == b"can write"
