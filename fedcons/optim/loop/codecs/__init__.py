"""The ways to write values in fewer bytes. A new one is a file here, and an entry in `CODECS`.

A sum passes each agent's term through its codec and the error feedback of feedback.py. In a study,
masked.py takes the codec's place, and keeps only its number of bits.
"""

import torch

from fedcons.optim.loop.codecs.base import Codec
from fedcons.optim.loop.codecs.floats import Floats
from fedcons.optim.loop.codecs.int4 import Int4
from fedcons.optim.loop.codecs.int8 import Int8
from fedcons.optim.loop.codecs.lowrank import LowRank

#: The values of `compress`.
CODECS: dict[str, Codec] = {
    "bf16": Floats(torch.bfloat16),
    "int8": Int8(),
    "int4": Int4(),
    "lowrank": LowRank(),
}
