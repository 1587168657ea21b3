"""torch's DistributedDataParallel as a rival in a race: counted, and unable to hang.

Plain DDP hangs if one agent's loop is longer than another's, or if only one agent scores a model
that has buffers. torch's `Join` cures the first with two more all-reduces in every step, which
would slow the rival down. So here only a backward pass communicates, and it leaves a note in the
store, which an agent whose loop has ended reads in order to keep the others company.
"""

import operator
import time
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from fedcons.network.gloo.rendezvous import default_store, store_errors

_SECONDS_BETWEEN_LOOKS = 0.001


class Reductions:
    """Averages the gradients as DDP's communication hook, and counts what gloo sends for that.

    A *reduction* is all the communication of one backward pass. An agent that *rests* has no more
    batches, and takes part in the reductions with gradients of zero.
    """

    def __init__(self, module: torch.nn.Module, name: str) -> None:
        self._module = module
        self._store = dist.PrefixStore(f"fedcons-ddp/{name}", default_store())
        self._rank, self._size = dist.get_rank(), dist.get_world_size()
        #: The reductions so far, their sequential hops, and the bytes that this agent sent in them.
        self.count = self.rounds = self.bytes_sent = 0
        #: How often all agents have been at rest together.
        self._rests = 0

    def reduce(self, bucket: dist.GradBucket) -> torch.futures.Future[torch.Tensor]:
        if bucket.index() == 0:
            with store_errors():
                self._store.set(self._begun_key(), "")
        gradients = bucket.buffer().div_(self._size)
        done = dist.all_reduce(gradients, async_op=True).get_future()

        # gloo passes N shares around a ring, once to add them up and once to hand them out. The
        # buckets travel at the same time, so their hops count once.
        hops = 2 * (self._size - 1)
        self.bytes_sent += hops * gradients.nbytes // self._size
        if bucket.is_last():
            self.rounds += hops
            self.count += 1
            buffers = list(self._module.buffers())
            if buffers:
                done.wait()  # every agent that rests has said so by then
                self._share_buffers(buffers)
        return done.then(lambda future: future.value()[0])

    def _share_buffers(self, buffers: list[torch.Tensor]) -> None:
        """Give all agents the first one's buffers, as DDP would before its next forward pass."""
        source = self.working_agents(at_most=1)[0]
        parts = [buffer.detach().reshape(-1).view(torch.uint8) for buffer in buffers]
        message = torch.cat(parts)
        dist.broadcast(message, source)
        for buffer, part in zip(buffers, message.split(list(map(len, parts))), strict=True):
            # Through `data`, since the backward pass that is under way may have saved the buffer.
            buffer.data.copy_(part.clone().view(buffer.dtype).view(buffer.shape))

        # gloo doubles the number of agents that have the message with each hop.
        place = (self._rank - source) % self._size
        strides = [2**hop for hop in range((self._size - 1).bit_length())]
        self.rounds += len(strides)
        self.bytes_sent += message.nbytes * sum(place < s < self._size - place for s in strides)

    def working_agents(self, at_most: int) -> list[int]:
        """List the first agents that did not rest in the last reduction. All get the same list."""
        working: list[int] = []
        with store_errors():
            for rank in range(self._size):
                if len(working) == at_most:
                    break
                if not self._store.check([f"rested/{self.count}/{rank}"]):
                    working.append(rank)
        return working

    def rest(self, take_part: Callable[[], None], check_others: Callable[[], None]) -> None:
        """Call `take_part` for each reduction that another agent begins, until all are resting."""
        resting = [f"resting/{self._rests}/{rank}" for rank in range(self._size)]
        with store_errors():
            self._store.set(resting[self._rank], "")
            while not self._store.check(resting):
                if self._store.check([self._begun_key()]):
                    self._store.set(f"rested/{self.count + 1}/{self._rank}", "")
                    self._store.check(resting)  # `set` does not wait for the store, and this does
                    take_part()
                else:
                    check_others()
                    time.sleep(_SECONDS_BETWEEN_LOOKS)
        self._rests += 1

    def _begun_key(self) -> str:
        """Name the note that says that some agent has begun the next reduction."""
        return f"begun/{self._rests}/{self.count}"


class _ZeroLoss(torch.nn.Module):
    """Stands in for a module, and gives each of its parameters a gradient of zero."""

    def __init__(self, module: torch.nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self) -> torch.Tensor:
        trained = [parameter for parameter in self.parameters() if parameter.requires_grad]
        return 0 * torch.stack([parameter.sum().float() for parameter in trained]).sum()


class CountedDDP(DistributedDataParallel):
    """DDP over the default group, with its default settings. `reductions` has its traffic.

    Its attributes, its state dict and any copy of it are the module's own, so that one loop can
    serve both it and a model that is not wrapped.
    """

    def __init__(self, module: torch.nn.Module, name: str) -> None:
        """All agents must give the same `name`, and no other wrapper may."""
        super().__init__(module)
        self.reductions = Reductions(module, name)
        self.register_comm_hook(self.reductions, Reductions.reduce)
        # DDP agrees on the order of its buckets in its second forward pass. Get that over with.
        gradients = [parameter.grad for parameter in module.parameters()]
        self._reduce_zeros()
        self._reduce_zeros()
        for parameter, gradient in zip(module.parameters(), gradients, strict=True):
            parameter.grad = gradient

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_"):
                raise
            return getattr(super().__getattr__("module"), name)

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return operator.getitem, ([self.module], 0)

    def state_dict(self, *args: Any, **options: Any) -> Any:
        return self.module.state_dict(*args, **options)

    def load_state_dict(self, *args: Any, **options: Any) -> Any:
        return self.module.load_state_dict(*args, **options)

    def forward(self, *inputs: Any, **options: Any) -> Any:
        self.require_forward_param_sync = False  # the last reduction has shared the buffers
        return super().forward(*inputs, **options)

    def _reduce_zeros(self) -> None:
        module = self.module
        module.zero_grad()
        self.module = _ZeroLoss(module)
        try:
            with torch.enable_grad():
                self().backward()
        finally:
            self.module = module
        module.zero_grad()

    def rest(self, check_others: Callable[[], None]) -> int | None:
        """Rest until all agents do. Returns one that trained the longest, if any has missed a step.

        `check_others` is called while it waits, and should raise if an agent has been lost.
        """
        self.reductions.rest(self._reduce_zeros, check_others)
        agents = dist.get_world_size()
        working = self.reductions.working_agents(at_most=agents)
        return working[0] if len(working) < agents else None


def broadcast_bytes(data: bytes, source: int) -> bytes:
    """Return the source's bytes at every agent. The others pass none."""
    length = torch.tensor(len(data))
    dist.broadcast(length, source)
    message = bytearray(data.ljust(int(length)))
    dist.broadcast(torch.frombuffer(message, dtype=torch.uint8), source)
    return bytes(message)
