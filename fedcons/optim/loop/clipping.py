"""Finding out whether the loop clips its gradients before step(), and by what factor."""

import math
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import torch
from torch.utils.hooks import RemovableHandle

from fedcons.optim.eager import never_compiled
from fedcons.optim.loop.faults import LossScaling
from fedcons.optim.loop.local import is_under_opacus
from fedcons.optim.numerics.parameters import float64_on_cpu
from fedcons.optim.replica.pieces import squared_norms

#: The most tensors that are watched, and about how many values of each are noted.
_WATCHED, _NOTED = 16, 256
#: The rounding of the search for a factor, which is done in float64.
_OWN_ROUNDING = 1e-14
#: Factors, and lengths, count as equal if they differ by this share, or by a few roundings.
_ALIKE = 1e-3
#: Two lengths of a loop that does not clip are alike with a chance of so many times that share.
_CHANCE_OF_A_MATCH = 20
#: Clipping is taken as found once a run of such matches is so unlikely.
_CHANCE_OF_A_MISTAKE = 1e-8
#: The running mean of the forces' factors forgets at this rate in each step.
_MEMORY = 0.95


def common_factor(before: np.ndarray, after: np.ndarray, eps: float) -> float | None:
    """Find the positive s for which `after` is s times `before`, or None if there is none.

    `eps` is the precision of the values, which may have been rounded a few times. A factor that is
    within it of 1 is exactly 1. A single value fits any factor, and so shows none.
    """
    before, after = (np.asarray(values, dtype=np.float64).ravel() for values in (before, after))
    eps = max(eps, _OWN_ROUNDING)
    with np.errstate(all="ignore"):
        factor = float(after @ before / (before @ before))
        if np.count_nonzero(before) < 2 or not 0 < factor < math.inf:
            return None
        if not np.linalg.norm(after - factor * before) <= 2 * eps * np.linalg.norm(after):
            return None
    return 1.0 if abs(factor - 1) <= eps else factor


class GradientWatch:
    """Notes a sample of a few tensors' gradients as each backward pass ends.

    Its hooks hold only the notes, and are removed when it is dropped.
    """

    def __init__(self, tensors: Sequence[torch.Tensor]) -> None:
        #: The sample of each watched tensor that has had a gradient, by its index in `_watched`.
        self._notes: dict[int, torch.Tensor] = {}
        self._handles: list[RemovableHandle] = []
        weakref.finalize(self, _remove, self._handles)
        self._watch(tensors)

    def follow(self, tensors: Sequence[torch.Tensor]) -> None:
        """Watch these from now on. It costs nothing if this very list is watched already."""
        if tensors is not self._tensors:
            self._watch(tensors)

    def _watch(self, tensors: Sequence[torch.Tensor]) -> None:
        _remove(self._handles)
        self.forget()
        self._tensors = tensors
        spread = np.linspace(0, len(tensors) - 1, min(len(tensors), _WATCHED)).round().astype(int)
        self._watched = [tensors[k] for k in spread if tensors[k].requires_grad]
        for index, tensor in enumerate(self._watched):
            hook = partial(_note, self._notes, index)
            self._handles.append(tensor.register_post_accumulate_grad_hook(hook))

    @property
    def has_seen_backward(self) -> bool:
        """Whether a backward pass has reached a watched tensor since `forget`."""
        return bool(self._notes)

    def forget(self) -> None:
        self._notes.clear()

    def factor(self, scaling: LossScaling | None) -> float:
        """Return what the loop has multiplied all gradients by, since the last backward pass.

        A `GradScaler`'s unscaling does not count. It is exactly 1 if nothing has changed, or if the
        change is not one positive factor. Under Opacus it is always 1, since nothing but the
        noised gradient may depend on a site's rows.
        """
        if is_under_opacus(self._watched):
            return 1.0
        pairs = []
        for index, note in sorted(self._notes.items()):
            if (gradient := self._watched[index].grad) is not None:
                pairs.append((_dense(note), _dense(_sample(gradient))))
        if not pairs or any(before.shape != after.shape for before, after in pairs):
            return 1.0
        notes, samples = zip(*pairs, strict=True)
        before, after = _read([*notes, *samples]).reshape(2, -1)
        if scaling is not None:
            before *= scaling.unscaled_by
        eps = _precision({note.dtype for note in notes}, after)
        return common_factor(before, after, eps) or 1.0


@dataclass
class Clipping:
    """Tells clipping from any other factor, and moves it from the gradient g to the force g − μ.

    A site whose rows are unlike the others' has a long gradient even at the optimum. If that were
    cut, the site would count for less. Its force is no longer than anyone else's.

    A loop clips if its factor keeps changing while its gradients keep one length. From then on,
    *every* agent undoes its loop's whole factor, so that all multipliers are in one unit even if
    the loop also divides by a constant. The fields are part of the saved state.
    """

    #: Whether an exchange has told of an agent whose loop clips. It stays true.
    is_found: bool = False
    #: The length to which this agent's loop clips, or 0 if that is not known.
    limit: float = 0.0
    #: The factor of the latest step that was not clipped.
    plain_factor: float = 1.0
    #: The latest factor but 1, the length that it left, and how often in a row it was that length.
    last_factor: float = 1.0
    last_length: float = 0.0
    matches: int = 0
    #: The running mean of what `force_factors` has multiplied the forces by.
    usual_factor: float = 0.0

    @property
    def news(self) -> bool:
        """Whether this agent should tell the others that a loop clips."""
        return self.is_found or self.limit > 0

    def forget_own_steps(self) -> None:
        vars(self).update(vars(Clipping(self.is_found)))

    def record(self, factor: float, tensors: Sequence[torch.Tensor], inverse_scale: float) -> None:
        """Learn from one step's `GradientWatch.factor`, and the gradients that it has left."""
        if factor == 1:
            self.plain_factor = 1.0
            return
        alike = max(_ALIKE, *(2 * torch.finfo(dtype).eps for dtype in {t.dtype for t in tensors}))
        has_changed = not math.isclose(factor, self.last_factor, rel_tol=alike)
        if not (has_changed or self.limit):
            self.plain_factor = factor
            return
        length = inverse_scale * math.sqrt(squared_norms([t.grad for t in tensors]).sum())
        if has_changed:
            is_match = math.isclose(length, self.last_length, rel_tol=alike)
            self.matches = self.matches + 1 if is_match else 0
            self.last_factor, self.last_length = factor, length
        if math.isclose(length, self.limit, rel_tol=alike):
            self.plain_factor = max(self.plain_factor, factor)
        elif has_changed and (_CHANCE_OF_A_MATCH * alike) ** self.matches < _CHANCE_OF_A_MISTAKE:
            self.limit, self.plain_factor = length, max(1.0, factor)
        else:
            self.plain_factor = factor
            if length > self.limit:  # the loop has raised it, or has stopped clipping
                self.limit = 0.0

    def force_factors(self, length: float, spread: float) -> tuple[float, float]:
        """Return what a force of this length is multiplied by, and what its measure is divided by.

        `spread` is about how many times longer an agent's force is than the agents' mean force,
        which is the one that DDP would clip. The measure is that of the force before clipping,
        since the multipliers are in its unit, but a rare long one must not swamp the stiffness.
        """
        factor = self.plain_factor
        if self.limit and length * factor > spread * self.limit:
            factor = spread * self.limit / length
        self.usual_factor = _MEMORY * (self.usual_factor or factor) + (1 - _MEMORY) * factor
        return factor, max(factor, self.usual_factor)


@never_compiled
def _note(notes: dict[int, torch.Tensor], index: int, tensor: torch.Tensor) -> None:
    if tensor.grad is not None:  # an earlier hook may have taken it
        notes[index] = _sample(tensor.grad).clone()


def _remove(handles: list[RemovableHandle]) -> None:
    while handles:
        handles.pop().remove()


def _sample(gradient: torch.Tensor) -> torch.Tensor:
    """Pick values without waiting for the device. So a sparse gradient is left whole."""
    gradient = gradient.detach()
    return gradient if gradient.is_sparse else gradient.reshape(-1)[:: _stride(gradient.numel())]


def _dense(sample: torch.Tensor) -> torch.Tensor:
    return _sample(sample.coalesce().values()) if sample.is_sparse else sample


@lru_cache(maxsize=256)
def _stride(size: int) -> int:
    """A stride that shares no divisor with the size does not stay in a few columns."""
    stride = max(1, size // _NOTED)
    while size and math.gcd(stride, size) > 1:
        stride += 1
    return stride


def _read(samples: Sequence[torch.Tensor]) -> np.ndarray:
    """Join the samples in a new vector, with one copy to the CPU if all are on one device."""
    device = samples[0].device
    return float64_on_cpu(torch.cat([sample.to(device) for sample in samples])).numpy()


def _precision(dtypes: set[torch.dtype], values: np.ndarray) -> float:
    """Return the relative rounding error of such values. It grows as they near underflow."""
    typical = float(np.abs(values).mean()) if values.any() else 1.0
    return max(info.eps * max(1, info.tiny / typical) for info in map(torch.finfo, dtypes))
