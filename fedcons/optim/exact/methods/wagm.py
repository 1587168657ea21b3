"""The weighted-averaging gradient method, as under "WAGM" in docs/methods.md."""

from dataclasses import dataclass

import numpy as np

from fedcons.optim.exact.gradient import GradientIteration


@dataclass(eq=False)
class MetropolisWAGM(GradientIteration):
    """The default form, which mixes with Metropolis weights."""

    decay: float

    def step(self) -> None:
        lr = self.decayed_lr()
        z = self.mix(self.x)
        self.x = self.descend(z, self.gradient(z), lr)

    def decayed_lr(self) -> np.ndarray | float:
        lr = self.lr() / (self.steps + 1) ** self.decay
        self.progress.step_size = float(np.max(lr))
        return lr


class PublishedWAGM(MetropolisWAGM):
    """The paper's form, which gives each neighbour the weight 1/N."""

    stops_as_published = True

    def step(self) -> None:
        if self.problem.closure is not None:
            super().step()
        else:  # the gradient was taken at the parameters, so they hold z
            lr = self.decayed_lr()
            self.x = self.mix(self.descend(self.x, self.gradient(self.x), lr))

    def mix(self, values: np.ndarray) -> np.ndarray:
        return values + self.exchange(values).differences.sum(axis=0) / self.network.size
