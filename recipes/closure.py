"""python recipes/closure.py

Ridge regression on four shards of different sizes, with no step size. The answer is the pooled one.
"""

import torch
import torch.distributed as dist
from sklearn.datasets import load_diabetes

import fedcons
from fedcons.optim import PPCM

X, Y = map(torch.tensor, load_diabetes(return_X_y=True))


def train() -> torch.Tensor:
    x, y = (values.tensor_split([20, 100, 250])[dist.get_rank()] for values in (X, Y))
    model = torch.nn.Linear(10, 1, bias=False, dtype=torch.float64)
    optimizer = PPCM(model.parameters(), topology="ring", weight=len(x), weight_decay=1e-3)

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        loss = (model(x)[:, 0] - y).square().mean() / 2
        loss.backward()
        return loss

    while not optimizer.converged:
        optimizer.step(closure)
    return model.weight.detach()[0]


weights = fedcons.spawn(train, agents=4)[0]
pooled = torch.linalg.solve(X.T @ X / len(X) + 1e-3 * torch.eye(10), X.T @ Y / len(X))
print(f"distance from the pooled answer: {(weights - pooled).norm() / pooled.norm():.0e}")
