"""One of three agents on the stand-in for libuv. Its arguments are a folder, a rank and a fault.

It is a program of its own, so that a test sees the interpreter's whole shutdown.
"""

import os
import signal
import sys
import time
from datetime import timedelta

import numpy as np

from fedcons.network.gloo import link
from fedcons.network.gloo.launched import launched_links
from fedcons.network.gloo.rendezvous import start_local_group
from fedcons.network.transport import Buffer
from tests.network.gloo import fake_libuv

#: Words in a message whose send is not waited for, and in one whose send is.
SHORT, LONG = 3, 3000


def swap(links, peers, size):
    outbox, inbox = Buffer(peers, size, outgoing=True), Buffer(peers, size)
    outbox.values[:] = links.rank
    links.post(f"{size} ranks", outbox, inbox)()
    assert np.array_equal(inbox.values, np.outer(peers, np.ones(size)))


def main(folder, rank, fault):
    """They stand in a line, so agent 0 can only hear of agent 2's fault from agent 1."""
    start_local_group(folder, rank, 3)
    fake_libuv.install()
    link._SILENCE_OF_A_CLOSED_LINK = timedelta(seconds=1.5)  # noqa: SLF001
    links = launched_links()
    links.exchange_greetings(None)
    peers = [[1], [0, 2], [1]][rank]
    links.connect(peers, timeout=2)
    for size in [SHORT] * 70 + [LONG]:
        swap(links, peers, size)

    if rank == 2 and fault == "slow":
        time.sleep(3)
    elif rank == 2 and fault == "leaves":
        # It begins the exchange, but is gone before its neighbour asks for the message.
        links.post(f"{LONG} ranks", Buffer(peers, LONG, outgoing=True), Buffer(peers, LONG))
        links._detector.say_goodbye()  # noqa: SLF001
        os.kill(os.getpid(), signal.SIGKILL)
    elif rank == 1 and fault == "leaves":
        time.sleep(1)
    elif rank == 2:
        os.kill(os.getpid(), signal.Signals[fault])
    for size in (LONG, SHORT, SHORT):
        swap(links, peers, size)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), sys.argv[3])
