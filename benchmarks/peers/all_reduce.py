"""torch.optim.LBFGS on all-reduced gradients, under torchrun.

It is timed up to the first accurate enough point, which it could not itself recognise.
"""

import json
import sys
import time

import torch
import torch.distributed as dist
from pooled_problem import ACCURACY, PENALTY, SHARDS, X, error

dist.init_process_group("gloo")
x, y = (torch.tensor(part, dtype=torch.float64) for part in SHARDS[dist.get_rank()])
penalty = torch.tensor(PENALTY) / dist.get_world_size()


def solve(delay: float, limit: int) -> list[tuple[torch.Tensor, float]]:
    w, trace = torch.zeros(x.shape[1], dtype=torch.float64, requires_grad=True), []
    exact = {"tolerance_grad": 1e-12, "tolerance_change": 1e-20, "line_search_fn": "strong_wolfe"}
    optimizer = torch.optim.LBFGS([w], max_iter=limit, max_eval=limit, **exact)

    def closure() -> torch.Tensor:
        loss = torch.nn.functional.binary_cross_entropy_with_logits(x @ w, y, reduction="sum")
        loss = loss / len(X) + penalty @ w**2 / 2
        message = torch.cat([loss.detach()[None], *torch.autograd.grad(loss, w)])
        time.sleep(delay)
        dist.all_reduce(message)
        w.grad = message[1:]
        trace.append((w.detach().clone(), time.perf_counter() - began))
        return message[0]

    dist.barrier()
    began = time.perf_counter()
    optimizer.step(closure)
    return trace


trace = solve(0, 1500)
last = next(index for index, (w, _) in enumerate(trace) if error(w.numpy()) < ACCURACY)
delayed = solve(float(sys.argv[1]), last + 30)[last][1]
if dist.get_rank() == 0:
    print(json.dumps({"evaluations": last + 1, "seconds": trace[last][1], "delayed": delayed}))
dist.destroy_process_group()
