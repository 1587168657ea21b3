"""The linear model that every built-in loss is a loss of."""

import numpy as np
import torch
from torch import nn


class LinearModel(nn.Module):
    """The model scores = x Wᵀ + b, in float64, starting from zero.

    It is a torch module so that any optimizer can be given its parameters. Objectives work on its
    flat form instead, which is one vector of W row by row and then b.
    """

    def __init__(self, features: int, outputs: int = 1, intercept: bool = True) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.from_numpy(np.zeros((outputs, features))))
        self.bias = nn.Parameter(torch.from_numpy(np.zeros(outputs))) if intercept else None

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return nn.functional.linear(x, self.weight, self.bias)

    def flat(self) -> np.ndarray:
        """Return a copy of the parameters in their flat form."""
        return np.concatenate([tensor.detach().numpy().ravel() for tensor in self.parameters()])

    def set_flat(self, x: np.ndarray) -> None:
        """Overwrite the parameters, in place, from their flat form."""
        weight_count = self.weight.numel()
        self.weight.detach().numpy()[:] = x[:weight_count].reshape(self.weight.shape)
        if self.bias is not None:
            self.bias.detach().numpy()[:] = x[weight_count:]
