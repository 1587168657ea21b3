"""The four methods on mini-batches. Each file has what one adds to the engine's step."""

from fedcons.optim.loop.methods.base import LoopMethod
from fedcons.optim.loop.methods.dpmm import LoopDPMM
from fedcons.optim.loop.methods.extend_music import LoopExtendMUSIC
from fedcons.optim.loop.methods.ppcm import LoopPPCM
from fedcons.optim.loop.methods.wagm import LoopWAGM

#: The methods, by their optimizers' labels.
METHODS: dict[str, type[LoopMethod]] = {
    "ppcm": LoopPPCM,
    "wagm": LoopWAGM,
    "extend_music": LoopExtendMUSIC,
    "dpmm": LoopDPMM,
}
