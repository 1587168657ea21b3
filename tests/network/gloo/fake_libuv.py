"""A stand-in for gloo's libuv transport, which torch's builds for Linux do not have.

It carries a pair's messages over loopback, and behaves as `fedcons.network.gloo.libuv` says that
the real one does. Where that would abort the process, this one exits with `ABORTED`.
"""

import atexit
import contextlib
import os
import socket
import struct
import sys
import threading
import types
import weakref
from collections import Counter, defaultdict, deque
from datetime import timedelta

from fedcons.network.gloo import pairs

ABORTED = 99
#: Whether it asks for a message or is one, the message's tag, and its length.
HEADER = struct.Struct("<?QQ")
waiting_threads = set()


def abort(reason):
    print(f"libuv would abort: {reason}", file=sys.stderr, flush=True)
    os._exit(ABORTED)


class Work:
    def __init__(self, tensor):
        self.memory = memoryview(tensor.numpy()).cast("B")
        self.done = threading.Event()

    def wait(self, timeout=timedelta(seconds=60)):
        waiting_threads.add(threading.current_thread())
        is_done = self.done.wait(timeout.total_seconds())
        waiting_threads.discard(threading.current_thread())
        if not is_done:
            raise RuntimeError("timed out")

    def __del__(self):
        if not self.done.is_set():
            abort("an unfinished transfer was freed")


class Group:
    """Like gloo, it sends a message only once the peer has asked for it, and owns no `Work`."""

    _Options = types.SimpleNamespace
    create_device = create_default_device = staticmethod(lambda **_: None)

    def __init__(self, store, rank, size, options):
        if rank == 0:
            with socket.create_server(("127.0.0.1", 0)) as server:
                store.set("port", str(server.getsockname()[1]).encode())
                self.connection, _ = server.accept()
        else:
            self.connection = socket.create_connection(("127.0.0.1", int(store.get("port"))))
        self.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.lock = threading.Lock()
        self.sends, self.receives = defaultdict(deque), defaultdict(deque)
        self.asked = Counter()
        threading.Thread(target=self.keep_reading, daemon=True).start()

    def send(self, tensors, peer, tag):
        work = Work(tensors[0])
        with self.lock:
            self.sends[tag].append(weakref.ref(work))
            self.send_what_is_asked_for(tag)
        return work

    def recv(self, tensors, peer, tag):
        work = Work(tensors[0])
        with self.lock, contextlib.suppress(OSError):
            self.receives[tag].append(weakref.ref(work))
            self.connection.sendall(HEADER.pack(True, tag, 0))
        return work

    def send_what_is_asked_for(self, tag):
        if self.asked[tag] and self.sends[tag]:
            self.asked[tag] -= 1
            work = self.sends[tag].popleft()()
            with contextlib.suppress(OSError):
                self.connection.sendall(HEADER.pack(False, tag, len(work.memory)) + work.memory)
                work.done.set()

    def keep_reading(self):
        """The connection's end only ends this thread, and wakes nobody."""
        with contextlib.suppress(OSError, struct.error), self.connection.makefile("rb") as reader:
            while True:
                is_request, tag, length = HEADER.unpack(reader.read(HEADER.size))
                if is_request:
                    with self.lock:
                        self.asked[tag] += 1
                        self.send_what_is_asked_for(tag)
                else:
                    self.deliver(reader, tag, length)

    def deliver(self, reader, tag, length):
        work = self.receives[tag].popleft()()
        if length != len(work.memory):
            abort("a message does not fill its buffer")
        if reader.readinto(work.memory) == length:
            work.done.set()


def check_that_no_thread_waits():
    if waiting_threads:
        abort("a thread is inside gloo as the interpreter shuts down")


def install():
    """Make this process's pairs use it. Call it after any default process group has started."""
    os.environ["GLOO_DEVICE_TRANSPORT"] = "UV"
    pairs.dist = types.SimpleNamespace(ProcessGroupGloo=Group)
    atexit.register(check_that_no_thread_waits)  # it runs after fedcons has closed its links
