"""The linear model that every built-in loss is a loss of."""

import numpy as np
import torch
from torch import nn


class LinearModel(nn.Module):
    """scores = x Wᵀ + b in float64, starting from zero. Its flat form is W by rows, then b."""

    def __init__(self, features: int, outputs: int = 1, intercept: bool = True) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(outputs, features, dtype=torch.float64))
        self.bias = nn.Parameter(torch.zeros(outputs, dtype=torch.float64)) if intercept else None

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return nn.functional.linear(x, self.weight, self.bias)

    def flat(self) -> np.ndarray:
        return np.concatenate([p.detach().numpy().ravel() for p in self.parameters()])

    def set_flat(self, x: np.ndarray) -> None:
        size = self.weight.numel()
        self.weight.detach().numpy()[:] = x[:size].reshape(self.weight.shape)
        if self.bias is not None:
            self.bias.detach().numpy()[:] = x[size:]
