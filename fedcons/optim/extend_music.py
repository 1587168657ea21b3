"""Multi-update, single-combination descent along the last two gradients."""

from dataclasses import dataclass, field
from typing import Any, Unpack

import numpy as np
from scipy import linalg
from torch.optim.optimizer import ParamsT

from fedcons.optim import arguments
from fedcons.optim.base import Options
from fedcons.optim.curvature import Curvature
from fedcons.optim.gradient import GradientOptimizer
from fedcons.optim.metric import Dense


@dataclass
class _State:
    previous: np.ndarray  # the last step's gradient
    correction: np.ndarray
    curvature: Curvature = field(default_factory=Curvature)
    stiffness: float = 0.0  # 3L, where L bounds every agent's curvature relative to the mean


class ExtendMUSIC(GradientOptimizer):
    """ExtendMUSIC (Hao and Xiao), with a correction c that makes it exact at no cost in traffic::

        v = P(x − lr (g + g_prev − c))
        x ← v, but on every E-th step  x ← (v + Σ w_ij v_j)/2  and  c ← c + (x − v)/(lr E)

    Args:
        params: Parameters or parameter groups.
        lr: With a closure it defaults to 1/(3L), in the metric of the curvature if that is offered.
        local_steps: E, the steps from one exchange to the next.
        published: Run the paper's iteration: c stays 0 and x ← Σ w_ij v_j. It settles near the
            optimum and not on it.
        **options: As in docs/python.md.

    Example::

        optimizer = ExtendMUSIC(model.parameters(), lr=0.1, local_steps=3)
        loss.backward()
        optimizer.step()
    """

    _safe_step = 1 / 3

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        *,
        local_steps: int = 3,
        published: bool = False,
        **options: Unpack[Options],
    ) -> None:
        self._published = arguments.flag("published", published)
        self._local_steps = arguments.count("local_steps", local_steps)
        super().__init__(params, lr, **options)

    def _settings(self) -> dict[str, Any]:
        return {"published": self._published, "local_steps": self._local_steps}

    def _reset(self) -> None:
        super()._reset()
        self._state = _State(np.zeros_like(self._x), np.zeros_like(self._x))
        self._metric: Dense | None = None

    def _records(self) -> dict[str, Any]:
        return {**super()._records(), "extend_music": self._state}

    def _restored(self) -> None:
        super()._restored()
        self._metric = None

    def _step(self) -> None:
        s, metric = self._state, self._curved_metric()
        lr = 0.0 if metric else self._lr()

        gradient = self._gradient(self._x)
        # Half the sum at twice the length, since the penalty too must count twice.
        direction = (gradient + s.previous - s.correction) / 2
        if metric:
            v = metric.step(self._x, direction, self._problem.penalty, 0.5)
        else:
            v = self._descend(self._x, direction, 2 * lr)
        s.previous = gradient

        if (self.steps + 1) % self._local_steps:
            self._x = v
        elif self._published:
            self._x = self._mix(v)
        else:
            self._x = (v + self._mix(v)) / 2
            pull = metric.times(self._x - v) if metric else np.where(lr > 0, (self._x - v) / lr, 0)
            s.correction = s.correction + pull / self._local_steps

    def _curved_metric(self) -> Dense | None:
        """3L·M in place of 1/lr, when the step is ours to choose and the Hessians are at hand."""
        s, known, problem = self._state, self._state.curvature, self._problem
        if (
            self._published
            or self._given_lr() is not None
            or not problem.has_curvature
            or problem.wide
        ):
            return None
        if self.steps >= known.due:
            known.refresh(problem, self._network, self._x, self.steps, self._origin)
            assert known.local is not None and known.pooled is not None
            pair = [np.diag(m) if m.ndim == 1 else m for m in (known.local, known.pooled)]
            # The mean's share guards against a matrix that only rounding keeps definite.
            relative = linalg.eigvalsh(pair[0], pair[1] + 1e-12 * np.diag(pair[1].diagonal()))[-1]
            s.stiffness, self._metric = 3 * max(1, self._network.max(relative)[0]), None
        if self._metric is None:
            assert known.pooled is not None
            self._metric = Dense(
                s.stiffness * (np.diag(known.pooled) if known.pooled.ndim == 1 else known.pooled)
            )
        self._progress.step_size = 1 / s.stiffness
        return self._metric
