"""Randomness from the operating system, which no seed of a script, and no restart, can repeat."""

import os

import numpy as np
import torch

#: No value of `standard_normal` is further from 0 than this.
LARGEST_NORMAL = 8.3
#: The bits of a uniform number. With a half added, it is still exact in a float64.
_BITS = 52
#: Where the 624 words of the Mersenne twister lie in the state of torch's CPU generator.
_TWISTER = slice(24, 24 + 624 * 8)


def standard_normal(shape: torch.Size) -> torch.Tensor:
    """Draw in float64 on the CPU. A twister would not do: some of its values give away the rest."""
    words = np.frombuffer(os.urandom(8 * shape.numel()), np.uint64)
    uniform = ((words >> np.uint64(64 - _BITS)) + 0.5) / 2.0**_BITS
    return torch.special.ndtri(torch.from_numpy(uniform)).view(shape)


def secret_generator() -> torch.Generator:
    """Fill a generator's whole state. `manual_seed` keeps 32 bits, which could all be tried."""
    generator = torch.Generator()
    state = generator.get_state()
    secret = bytearray(os.urandom(len(state[_TWISTER])))
    state[_TWISTER] = torch.frombuffer(secret, dtype=torch.uint8)
    generator.set_state(state)
    return generator
