"""The figures that are summed over the agents beside their gradients."""

from dataclasses import dataclass

import numpy as np

#: Under masks a sum loses what is tiny, so a vote is made so many times larger.
_VOTE_SCALE = 2.0**20


@dataclass(frozen=True)
class Figures:
    """One agent's figures, or their sums over all agents. A flag is 0 or 1, and its sum a count."""

    #: For each tensor, whether there is a gradient. Under masks, that has been counted already.
    has_gradient: np.ndarray
    #: The weight of the agents that have a gradient, and the same over their clipping factors.
    weight: float
    unclipped_weight: float
    #: Whether a gradient was not finite.
    is_broken: float
    #: The flags of an `Offer`.
    has_closure: float
    is_held: float
    #: A `vote` on the step's number and options, and one on what became of the last mean.
    options: np.ndarray
    outcome: np.ndarray
    #: What `WeightSketches` sends, and whether the agents must be aligned whatever that shows.
    sketch: np.ndarray
    is_astray: float

    #: The fields of a `LoopStatus`.
    busy: float
    failed: float
    residual: float
    has_reloaded: float
    #: The agents whose loops are in a step, and those that are in any call.
    stepping: float
    present: float
    #: What `CommonBuffers` sends, from so many agents, and what the group does.
    movers: float
    buffers: np.ndarray
    group_words: np.ndarray


def vote(values: np.ndarray, say: float) -> np.ndarray:
    """Split the values into short halves. Equal votes then add up without any rounding."""
    scaled = values * (say * _VOTE_SCALE)
    high = scaled.astype(np.float32)
    return np.concatenate([[say], high, scaled - high])


def mean_vote(total: np.ndarray) -> np.ndarray:
    """Return the mean of the votes. Their first word, which is the sum of the says, is not 0."""
    high, low = (total[1:] / total[0]).reshape(2, -1)
    return np.asarray((high + low) / _VOTE_SCALE)
