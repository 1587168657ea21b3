"""A shard's mean loss as a function of the flat parameters, with closed-form derivatives."""

import copy
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from scipy import sparse

from fedcons.models.gram import Matrix, softmax_gram, weighted_gram, weighted_squares
from fedcons.models.linear import LinearModel
from fedcons.models.losses import Hinge, HingeEnvelope, Loss

#: A block of rows is read twice, for the scores and for the gradient, and so must stay in cache.
_BLOCK_BYTES = 2**21
#: A sampled Hessian is at most this many times too large, which the default tolerance allows for.
_LARGEST_STRIDE = 13
_SAMPLE_PER_COLUMN = 300


class Objective:
    """`scale` times the weighted mean loss of a shard, which is never copied.

    It is an ordinary closure for `model`. The optimizers also find on it the methods of
    `optim.numerics.problem.ClosedForm`, and then leave autograd out.
    """

    def __init__(
        self,
        model: LinearModel,
        loss: Loss,
        features: Matrix,
        y: np.ndarray,
        weights: np.ndarray | None = None,
        scale: float = 1.0,
        offset: np.ndarray | None = None,
    ) -> None:
        self.model, self.loss, self.features = model, loss, features
        self.smooth, self.quadratic, self.can_escape = loss.smooth, loss.quadratic, loss.can_escape
        self.outputs, self.width = model.weight.shape
        self.size = sum(p.numel() for p in model.parameters())
        self.targets = loss.targets(y, self.outputs)
        self.weights = None if weights is None else weights[:, None]
        self.offset = None if offset is None else offset[:, None]
        self.mass = float(len(y) if weights is None else weights.sum())
        self._factor = scale / self.mass if self.mass else 0.0
        self._blocks = [(slice(None), features)]
        #: The latest point and its scores, if the rows are one block.
        self._latest = [np.zeros(0), np.zeros(0)]
        if not sparse.issparse(features):
            self._blocks = list(
                self._cut(max(16, _BLOCK_BYTES // (8 * max(self.width, 8 * self.outputs))))
            )

    def _cut(self, length: int, stride: int = 1) -> Iterator[tuple[slice, Matrix]]:
        for start in range(0, self.features.shape[0], length * stride):
            rows = slice(start, start + length * stride, stride)
            yield rows, self.features[rows]

    def __call__(self) -> torch.Tensor:
        value, gradient = self.evaluate(self.model.flat())
        pieces = torch.from_numpy(gradient).split(self.outputs * self.width)
        for parameter, piece in zip(self.model.parameters(), pieces, strict=True):
            parameter.grad = piece.view_as(parameter)
        return torch.tensor(value, dtype=torch.float64)

    def scores(self, x: np.ndarray, block: Matrix | None = None) -> np.ndarray:
        count = self.outputs * self.width
        features = self.features if block is None else block
        scores = features @ x[:count].reshape(self.outputs, self.width).T
        if self.size > count:
            scores += x[count:]
        return scores

    def fitted(self, x: np.ndarray) -> np.ndarray:
        """The scores with their offsets."""
        return self._scores_at(x, slice(None), self.features)

    def _scores_at(self, x: np.ndarray, rows: slice, block: Matrix) -> np.ndarray:
        if block is self.features and np.array_equal(x, self._latest[0]):
            return self._latest[1]
        scores = self.scores(x, block)
        if self.offset is not None:
            scores += self.offset[rows]
        if block is self.features:
            self._latest[:] = x.copy(), scores
        return scores

    def _weigh(self, values: np.ndarray, rows: slice) -> np.ndarray:
        return values if self.weights is None else values * self.weights[rows]

    def _pull_back(self, slopes: np.ndarray, block: Matrix, total: np.ndarray) -> None:
        """Add the gradient in the parameters, given the slopes in a block's scores."""
        count = self.outputs * self.width
        total[:count] += (slopes.T @ block).ravel()
        if self.size > count:
            total[count:] += slopes.sum(axis=0)

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient, in one pass over the shard."""
        value, gradient = 0.0, np.zeros(self.size)
        for rows, block in self._blocks:
            losses, slopes = self.loss.derive(self._scores_at(x, rows, block), self.targets[rows])
            value += self._weigh(losses, rows).sum()
            self._pull_back(self._weigh(slopes, rows), block, gradient)
        gradient *= self._factor
        return float(value) * self._factor, gradient

    def curvature_product(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        product = np.zeros(self.size)
        for rows, block in self._blocks:
            change = self.scores(direction, block)
            if not self.quadratic:
                bends = self.loss.curvature(self._scores_at(x, rows, block), self.targets[rows])
                if self.loss.couples_outputs:
                    change -= (bends * change).sum(axis=1, keepdims=True)
                change *= bends
            self._pull_back(self._weigh(change, rows), block, product)
        return product * self._factor

    @cached_property
    def stride(self) -> int:
        """Every how many rows a sample for the Hessian takes: 1 unless it would be typical."""
        wanted = max(20_000, _SAMPLE_PER_COLUMN * self.width * self.outputs)
        stride = min(_LARGEST_STRIDE, self.features.shape[0] // wanted)
        if stride < 3 or sparse.issparse(self.features) or self.weights is not None:
            return 1
        second, fourth = np.zeros(self.width), np.zeros(self.width)
        for _, block in self._cut(1024, stride):
            squares = block * block
            second += squares.sum(axis=0)
            fourth += np.einsum("ij,ij->j", squares, squares)
        # A rare level or a heavy tail leaves a column's sum to a handful of rows.
        return stride if np.all(second**2 > 500 * fourth) else 1

    def curvature(self, x: np.ndarray, diagonal: bool = False, exact: bool = False) -> np.ndarray:
        """The Hessian or its diagonal. Unless `exact`, a long shard gives a sample of its rows."""
        outputs, side = self.outputs, self.width + 1
        stride = 1 if exact or diagonal or not self.smooth else self.stride
        total = np.zeros((outputs, side) if diagonal else (outputs * side, outputs * side))
        # syrk needs long blocks to run at full speed, even if they overflow the cache.
        length = max(256, _BLOCK_BYTES // (8 * side * outputs), min(2 * side, 2048))
        whole = diagonal or (sparse.issparse(self.features) and not self.loss.couples_outputs)
        pieces = (
            (rows, block, self.loss.curvature(self._scores_at(x, rows, block), self.targets[rows]))
            for rows, block in (self._blocks if whole else self._cut(length, stride))
        )
        if diagonal:
            for rows, block, bends in pieces:
                own = 1 - bends if self.loss.couples_outputs else 1
                total += weighted_squares(block, self._weigh(bends * own, rows))
        elif self.loss.couples_outputs and len(self.targets):
            ones = np.ones((1, 1))
            total = softmax_gram((block, p, self._weigh(ones, rows)) for rows, block, p in pieces)
        else:
            for rows, block, bends in pieces:
                for k, weights in enumerate(self._weigh(bends, rows).T):
                    part = slice(k * side, (k + 1) * side)
                    total[part, part] += weighted_gram(block, weights)
        places = np.arange(outputs * side).reshape(outputs, side)
        order = np.r_[places[:, :-1].ravel(), places[:, -1]][: self.size]
        if diagonal:
            return total.ravel()[order] * self._factor
        if outputs > 1 or self.size < side:
            total = total[np.ix_(order, order)]
        if self.loss.couples_outputs and self.size > outputs * self.width:
            # Moving all intercepts together changes nothing, so pin that direction.
            total[-outputs:, -outputs:] += np.trace(total[-outputs:, -outputs:]) / outputs**2
        total *= self._factor * stride
        return total

    def _with(self, loss: Loss, targets: np.ndarray) -> "Objective":
        other = copy.copy(self)
        other.loss, other.targets, other.stride = loss, targets, 1
        return other

    def sharpened(self, sharpness: float) -> "Objective":
        """This hinge, with the curvature of a sharper or softer smoothing."""
        return self._with(Hinge(sharpness), self.targets)

    def envelope(self, duals: np.ndarray | None, stiffness: float) -> "Objective":
        """This hinge's smooth envelope about the rows' dual variables, which start at 0."""
        centre = np.zeros_like(self.targets) if duals is None else duals
        return self._with(HingeEnvelope(stiffness), np.hstack([self.targets, centre]))

    def next_duals(self, x: np.ndarray, duals: np.ndarray | None, stiffness: float) -> np.ndarray:
        """The dual variables at which that envelope takes its value at x."""
        targets = self.envelope(duals, stiffness).targets
        return HingeEnvelope(stiffness).duals(self.fitted(x), targets)

    def minorant(self, x: np.ndarray, duals: np.ndarray) -> tuple[float, np.ndarray]:
        """The value at x and the slope of the plane below this hinge that `duals` define."""
        weighted, slope = self._weigh(duals, slice(None)), np.zeros(self.size)
        self._pull_back(-self.targets * weighted, self.features, slope)
        return float(weighted.sum() + slope @ x) * self._factor, slope * self._factor
