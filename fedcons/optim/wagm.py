"""The weighted-averaging gradient method."""

from typing_extensions import Unpack

from fedcons.optim import arguments
from fedcons.optim.exact.iteration import Iteration, Setup
from fedcons.optim.exact.methods.wagm import MetropolisWAGM, PublishedWAGM
from fedcons.optim.loop.settings import LoopSettings
from fedcons.optim.wrapping import ParamsOrOptimizer, WrappingOptimizer, WrappingOptions


class WAGM(WrappingOptimizer):
    """Average with the neighbours, then take a shrinking gradient step::

        z = Σ w_ij x_j
        x ← P(z − lr/(k + 1)^decay · g(z))

    It accepts subgradients, and is slow by nature.

    Args:
        params: A torch optimizer to take the local steps, or parameters or their groups.
        lr: The first step size. With a closure it defaults to 1/L.
        decay: By default 1 when `published`, else 0.5 with a closure, and 0 without one, where
            the schedule is an LR scheduler's business.
        published: Use the paper's weights, 1/N for each neighbour, in place of Metropolis weights.
        **options: As in docs/python.md.

    Example::

        optimizer = WAGM(model.parameters(), lr=0.1)
        loss.backward()
        optimizer.step()
    """

    label = "wagm"
    exact = False
    step_argument = "lr"
    _argument_names = ("decay", "published")

    def __init__(
        self,
        params: ParamsOrOptimizer,
        lr: float | None = None,
        *,
        decay: float | None = None,
        published: bool = False,
        **options: Unpack[WrappingOptions],
    ) -> None:
        self._decay = arguments.optional_number("decay", decay)
        self._published = arguments.flag("published", published)
        super().__init__(params, lr, **options)

    def _loop_settings(self) -> LoopSettings | None:
        if self._published:
            return None
        return LoopSettings(self.label, decay=self._decay or 0.0)

    def _make_iteration(self, setup: Setup) -> Iteration:
        if self._published:
            return PublishedWAGM(setup, decay=1.0 if self._decay is None else self._decay)
        return MetropolisWAGM(setup, decay=0.5 if self._decay is None else self._decay)

    def _method_settings(self) -> dict[str, object]:
        return {"published": self._published, "decay": self._decay}
