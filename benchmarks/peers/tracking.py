"""DISROPT's gradient tracking on a ring, under mpiexec, at the best of a grid of step sizes."""

import json
import time
from types import SimpleNamespace

import numpy as np
from disropt.agents import Agent
from disropt.algorithms import GradientTracking
from mpi4py import MPI
from pooled_problem import ACCURACY, AGENTS, SHARDS, X, error, gradient

world, rank = MPI.COMM_WORLD, MPI.COMM_WORLD.rank
ring, share = [(rank - 1) % AGENTS, (rank + 1) % AGENTS], len(SHARDS[rank][1]) * AGENTS / len(X)
agent = Agent(ring, ring, in_weights=dict.fromkeys(ring, 1 / 3))
# A closed form, which is much quicker than DISROPT's own symbolic functions.
own = SimpleNamespace(subgradient=lambda w: share * gradient(rank, w.ravel())[:, None])
agent.problem = SimpleNamespace(objective_function=own)

trials, limit = [], 1000
for size in (0.5, 0.4, 0.3, 0.7, 1.0):
    method = GradientTracking(agent, np.zeros((X.shape[1], 1)), enable_log=True)
    began = time.perf_counter()
    sequence = method.run(limit, size)
    pace = (time.perf_counter() - began) / limit
    errors = np.max(world.allgather([error(w.ravel()) for w in sequence]), axis=0)
    if (reached := np.flatnonzero(errors < ACCURACY)).size:
        limit = int(reached[0]) + 1
        trials.append(
            {"size": size, "rounds": 2 * limit, "seconds": pace * limit, "error": errors[limit - 1]}
        )
if rank == 0:
    print(json.dumps(trials[-1]))
