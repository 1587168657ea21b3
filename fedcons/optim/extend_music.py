"""Multi-update, single-combination descent along the last two gradients."""

from typing_extensions import Unpack

from fedcons.optim import arguments
from fedcons.optim.exact.iteration import Iteration, Setup
from fedcons.optim.exact.methods.extend_music import CorrectedExtendMUSIC, PublishedExtendMUSIC
from fedcons.optim.loop.settings import LoopSettings
from fedcons.optim.wrapping import ParamsOrOptimizer, StepOptions, WrappingOptimizer


class ExtendMUSIC(WrappingOptimizer):
    """ExtendMUSIC (Hao and Xiao), with a correction c that makes it exact at no cost in traffic::

        v = P(x − lr (g + g_prev − c))
        x ← v, but on every E-th step  x ← (v + Σ w_ij v_j)/2  and  c ← c + (x − v)/(lr E)

    On mini-batches, a torch optimizer steps along (g + g_prev)/2, corrected by PPCM's multipliers.

    Args:
        params: A torch optimizer to take the local steps, or parameters or their groups.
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

    label = "extend_music"
    _argument_names = ("local_steps", "published")

    def __init__(
        self,
        params: ParamsOrOptimizer,
        lr: float | None = None,
        *,
        local_steps: int = 3,
        published: bool = False,
        **options: Unpack[StepOptions],
    ) -> None:
        self._local_steps = arguments.count("local_steps", local_steps)
        self._published = arguments.flag("published", published)
        super().__init__(params, lr, **options)

    def _loop_settings(self) -> LoopSettings | None:
        return None if self._published else LoopSettings(self.label, local_steps=self._local_steps)

    def _make_iteration(self, setup: Setup) -> Iteration:
        if self._published:
            return PublishedExtendMUSIC(setup, self._local_steps)
        return CorrectedExtendMUSIC(setup, self._local_steps)

    def _method_settings(self) -> dict[str, object]:
        return {"published": self._published, "local_steps": self._local_steps}
