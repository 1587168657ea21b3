"""The weighted-averaging gradient method."""

from dataclasses import dataclass

import numpy as np

from fedcons.optim.exact.gradient import GradientIteration


@dataclass(eq=False)
class MetropolisWAGM(GradientIteration):
    decay: float

    def step_size(self) -> np.ndarray | float:
        lr = self.lr() / (self.steps + 1) ** self.decay
        self.progress.step_size = float(np.max(lr))
        return lr

    def step(self) -> None:
        lr, z = self.step_size(), self.mix(self.x)
        self.x = self.descend(z, self.gradient(z), lr)


class PublishedWAGM(MetropolisWAGM):
    stops_as_published = True

    def mix(self, values: np.ndarray) -> np.ndarray:
        return values + self.exchange(values)[0].sum(axis=0) / self.network.size

    def step(self) -> None:
        if self.problem.closure:
            super().step()
        else:  # the gradient was taken at the parameters, so they hold z
            lr = self.step_size()
            self.x = self.mix(self.descend(self.x, self.gradient(self.x), lr))
