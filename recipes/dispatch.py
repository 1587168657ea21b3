"""python recipes/dispatch.py

Economic dispatch. Six regions meet their total demand at the least cost, and none reveals its
generators' costs, limits or output. The multiplier of the balance is minus the price.
"""

import torch
import torch.distributed as dist

import fedcons
from fedcons.optim import DPMM


def region() -> tuple[float, float, float]:
    torch.manual_seed(rank := dist.get_rank())
    draws = torch.rand(3, 2 + rank, dtype=torch.float64)  # regions differ in their generators
    quadratic, linear, capacity = 0.01 + 0.05 * draws[0], 20 + 10 * draws[1], 50 + 150 * draws[2]
    demand = 300.0
    power = torch.zeros_like(capacity, requires_grad=True)
    optimizer = DPMM([power], equality=lambda: power.sum() - demand, bounds=(0, capacity))

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        cost = quadratic @ power**2 + linear @ power
        cost.backward()
        return cost

    while not optimizer.converged:
        optimizer.step(closure)
    return power.sum().item(), demand, -optimizer.multipliers.item()


supply, demand, price = zip(*fedcons.spawn(region, agents=6), strict=True)
print(f"supply {sum(supply):.2f} MW, demand {sum(demand):.2f} MW, price {price[0]:.3f}")
