"""Messages to agent 0 through the launcher's store, for which neither end ever waits."""

import json
from typing import Any

import torch.distributed as dist

from fedcons.network.gloo.rendezvous import default_store, store_errors


class Mailbox:
    """Any agent may post JSON values at any time, and agent 0 collects them when it likes.

    Unlike messages on the links, they need no matching call at the other end. So they suit what
    agents do not do in step. All agents must give the same `name`, and no other mailbox may,
    even before a restart.
    """

    def __init__(self, name: str) -> None:
        self._store = dist.PrefixStore(f"fedcons-mail/{name}", default_store())
        self._posted = 0
        self._collected = [0] * dist.get_world_size()

    def post(self, message: object) -> None:
        with store_errors():
            self._store.set(f"{dist.get_rank()}/{self._posted}", json.dumps(message))
        self._posted += 1

    def flush(self) -> None:
        """Return once the store has all that this agent has posted."""
        with store_errors():
            self._store.check(["any"])  # `set` does not wait for an answer, and this does

    def collect(self, sender: int) -> list[Any]:
        """Return the messages that have come from one agent since the last call, in order."""
        messages = []
        with store_errors():
            while self._store.check([key := f"{sender}/{self._collected[sender]}"]):
                messages.append(json.loads(self._store.get(key)))
                self._store.delete_key(key)
                self._collected[sender] += 1
        return messages
