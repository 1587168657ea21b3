"""`Agents` on threads, whose sums are made in memory."""

import threading
from concurrent.futures import ThreadPoolExecutor

import torch

from fedcons.frameworks.agents import Agents


def on_threads(agent, count, counts=lambda rank, call: True):
    """`counts` says whether an agent's terms are in a sum. It gets the total all the same."""
    terms, barrier = [None] * count, threading.Barrier(count, timeout=30)
    errors = []

    class Threaded(Agents):
        calls = 0

        def sum(self, tensor):
            terms[self.rank] = tensor * counts(self.rank, self.calls)
            self.calls += 1
            barrier.wait()
            total = torch.stack(terms).sum(0)
            barrier.wait()
            return total

    def run(rank):
        agents = Threaded({})
        agents.rank, agents.size = rank, count
        try:
            return agent(agents)
        except Exception as error:
            errors.append(error)
            barrier.abort()

    with ThreadPoolExecutor(count) as threads:
        found = list(threads.map(run, range(count)))
    if errors:
        raise errors[0]
    return found
