"""The weighted-averaging gradient method."""

from functools import partial

from typing_extensions import Unpack

from fedcons.optim import arguments
from fedcons.optim.exact.methods.wagm import MetropolisWAGM, PublishedWAGM
from fedcons.optim.loop.settings import LoopSettings
from fedcons.optim.wrapping import Trained, Wrapper, WrapperOptions


class WAGM(Wrapper):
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

    label, exact, step_argument = "wagm", False, "lr"

    def __init__(
        self,
        params: Trained,
        lr: float | None = None,
        *,
        decay: float | None = None,
        published: bool = False,
        **options: Unpack[WrapperOptions],
    ) -> None:
        decay = None if decay is None else arguments.number("decay", decay)
        self._settings = {"published": arguments.flag("published", published), "decay": decay}
        power = (1.0 if published else 0.5) if decay is None else decay
        self._start = partial(PublishedWAGM if published else MetropolisWAGM, decay=power)
        self._form = None if published else LoopSettings(multipliers=False, decay=decay or 0.0)
        super().__init__(params, lr, **options)
