"""The things that agents can exchange. A new one is a file here, and an entry in `MIXINGS`."""

from fedcons.optim.loop.mixing.all import AllMixing
from fedcons.optim.loop.mixing.base import Mixing
from fedcons.optim.loop.mixing.gradients.mixing import GradientMixing
from fedcons.optim.loop.mixing.neighbours import NeighbourMixing

#: The values of `mixing`.
MIXINGS: dict[str, type[Mixing]] = {
    "gradients": GradientMixing,
    "all": AllMixing,
    "neighbours": NeighbourMixing,
}
