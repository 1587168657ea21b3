"""A shard's mean loss as a function of the flat parameters, with closed-form derivatives.

Throughout, x is the flat form of a `LinearModel`: W row by row, and then the intercepts.
"""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse

from fedcons.models.blurring import blur, slope_errors
from fedcons.models.gram import Matrix, SoftmaxBlock, softmax_gram, weighted_gram, weighted_squares
from fedcons.models.linear import LinearModel
from fedcons.models.losses import Hinge, HingeEnvelope, Loss

#: A block of rows is read twice, for the scores and for the gradient, and so must stay in cache.
_BLOCK_BYTES = 2**21
_ALL_ROWS = slice(None)

#: A sample for the Hessian has at least this many rows, and this many for each weight.
_SAMPLE_ROWS = 20_000
_SAMPLE_ROWS_PER_WEIGHT = 300
#: A shorter stride saves too little to be worth a sample.
_SMALLEST_STRIDE = 3
#: A sampled Hessian is at most this many times too large, which the default tolerance allows for.
_LARGEST_STRIDE = 13
#: Each column's sum of squares in a sample must be spread over more rows than this, in effect.
_FEWEST_EFFECTIVE_ROWS = 500


class _Block(NamedTuple):
    """Some of a shard's rows: which they are, and their features."""

    rows: slice
    features: Matrix


@dataclass
class _ScoreCache:
    """The latest point at which all rows were scored at once, and their scores there."""

    x: np.ndarray
    scores: np.ndarray


class Objective:
    """`scale` times the weighted mean loss of one agent's shard of rows, which is never copied.

    It is an ordinary closure for `model`: calling it returns the loss and sets the gradients. The
    optimizers also find on it the methods of `optim.numerics.problem.ClosedForm`, and then leave
    autograd out. `offset` is a number for each row that is added to its scores.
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
        self.model = model
        self.loss = loss
        self.smooth = loss.smooth
        self.quadratic = loss.quadratic
        self.can_fall_for_ever = loss.can_fall_for_ever
        #: Whether `curvature` is blurred, and steps are to add `gradient_error`. A study sets it.
        self.blurred = False

        self.outputs, self.width = model.weight.shape
        #: The length of x.
        self.size = sum(parameter.numel() for parameter in model.parameters())
        #: How many entries of x are W's. Any others are intercepts.
        self._weight_count = self.outputs * self.width
        self._has_intercept = self.size > self._weight_count

        self.features = features
        self.targets = loss.targets(y, self.outputs)
        self.weights = None if weights is None else weights[:, None]
        self.offset = None if offset is None else offset[:, None]
        #: The total weight of the rows, which is their number if they have no weights.
        self.total_weight = float(len(y) if weights is None else weights.sum())
        #: Turns a weighted sum over the rows into `scale` times their mean.
        self._factor = scale / self.total_weight if self.total_weight else 0.0

        self._cache = _ScoreCache(x=np.zeros(0), scores=np.zeros(0))
        if self._rows_must_stay_together():
            self._blocks = [_Block(_ALL_ROWS, features)]
        else:
            # A loss makes several temporaries with a column for each output, which count too.
            row_bytes = 8 * max(self.width, 8 * self.outputs)
            self._blocks = list(self._split(max(16, _BLOCK_BYTES // row_bytes)))

    def _rows_must_stay_together(self) -> bool:
        """Whether the shard is kept as one block. Slices of sparse rows would be copies."""
        return sparse.issparse(self.features)

    def _split(self, length: int, stride: int = 1) -> Iterator[_Block]:
        """Yield every `stride`-th row, in blocks of `length` rows."""
        for start in range(0, self.features.shape[0], length * stride):
            rows = slice(start, start + length * stride, stride)
            yield _Block(rows, self.features[rows])

    def __call__(self) -> torch.Tensor:
        """Return the loss at the model's parameters, and set their `.grad`."""
        value, gradient = self.evaluate(self.model.flat())
        pieces = torch.from_numpy(gradient).split(self._weight_count)
        for parameter, piece in zip(self.model.parameters(), pieces, strict=True):
            parameter.grad = piece.view_as(parameter)
        return torch.tensor(value, dtype=torch.float64, device="cpu")

    # Scores, and the gradient.

    def scores(self, x: np.ndarray, features: Matrix | None = None) -> np.ndarray:
        """Return the scores of `features`, or else of the shard, without any offsets."""
        if features is None:
            features = self.features
        scores = features @ x[: self._weight_count].reshape(self.outputs, self.width).T
        if self._has_intercept:
            scores += x[self._weight_count :]
        return scores

    def fitted(self, x: np.ndarray) -> np.ndarray:
        """Return the shard's scores with their offsets. The caller must not change them."""
        return self._fitted_block(x, _Block(_ALL_ROWS, self.features))

    def _fitted_block(self, x: np.ndarray, block: _Block) -> np.ndarray:
        # Many Hessian products in a row are taken at the same point.
        is_whole_shard = block.features is self.features
        if is_whole_shard and np.array_equal(x, self._cache.x):
            return self._cache.scores
        scores = self.scores(x, block.features)
        if self.offset is not None:
            scores += self.offset[block.rows]
        if is_whole_shard:
            self._cache.x = x.copy()
            self._cache.scores = scores
        return scores

    def _weigh(self, values: np.ndarray, rows: slice) -> np.ndarray:
        return values if self.weights is None else values * self.weights[rows]

    def _add_gradient(self, total: np.ndarray, slopes: np.ndarray, features: Matrix) -> None:
        """Add to `total` the gradient in x, given the slopes in the scores of `features`."""
        total[: self._weight_count] += (slopes.T @ features).ravel()
        if self._has_intercept:
            total[self._weight_count :] += slopes.sum(axis=0)

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value and the gradient, from one pass over the shard."""
        value = 0.0
        gradient = np.zeros(self.size)
        for block in self._blocks:
            targets = self.targets[block.rows]
            losses, slopes = self.loss.value_and_slope(self._fitted_block(x, block), targets)
            value += self._weigh(losses, block.rows).sum()
            self._add_gradient(gradient, self._weigh(slopes, block.rows), block.features)
        gradient *= self._factor
        return float(value) * self._factor, gradient

    def gradient_error(self, x: np.ndarray, since: np.ndarray | None) -> np.ndarray:
        """Return random error to blur the gradient at x with, in proportion to its change.

        Without an earlier point, the whole gradient counts as the change if all weights are still
        0. Any other start is the end of an earlier fit, and has nothing left to hide.
        """
        error = np.zeros(self.size)
        if since is None and x[: self._weight_count].any():
            return error
        for block in self._blocks:
            changes = self._slopes(x, block)
            if since is not None:
                changes = changes - self._slopes(since, block)
            self._add_gradient(
                error, self._weigh(slope_errors(changes), block.rows), block.features
            )
        return error * self._factor

    def _slopes(self, x: np.ndarray, block: _Block) -> np.ndarray:
        _, slopes = self.loss.value_and_slope(
            self._fitted_block(x, block), self.targets[block.rows]
        )
        return slopes

    # The Hessian.

    def _loss_curvature(self, x: np.ndarray, block: _Block) -> np.ndarray:
        """Return the loss's curvature in each score, or p for a loss that `couples_outputs`."""
        return self.loss.curvature(self._fitted_block(x, block), self.targets[block.rows])

    def curvature_product(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Return the Hessian at x times `direction`, without forming the Hessian."""
        product = np.zeros(self.size)
        for block in self._blocks:
            # This starts as the change in the scores, and becomes the change in their slopes.
            change = self.scores(direction, block.features)
            if not self.quadratic:
                curvature = self._loss_curvature(x, block)
                if self.loss.couples_outputs:  # (diag(p) − ppᵀ) v = p (v − p·v)
                    change -= (curvature * change).sum(axis=1, keepdims=True)
                change *= curvature
            self._add_gradient(product, self._weigh(change, block.rows), block.features)
        return product * self._factor

    def curvature(self, x: np.ndarray, diagonal: bool = False, exact: bool = False) -> np.ndarray:
        """Return the Hessian at x, or only its `diagonal`.

        Unless `exact`, a long shard estimates the whole Hessian from a sample of its rows.
        """
        curvature = self._curvature(x, diagonal, exact)
        return blur(curvature) if self.blurred else curvature

    def _curvature(self, x: np.ndarray, diagonal: bool, exact: bool) -> np.ndarray:
        if diagonal:
            return self._hessian_diagonal(x)
        stride = 1 if exact or not self.smooth else self.sample_stride
        hessian = self._summed_grams(x, stride)
        if self.outputs > 1 or not self._has_intercept:
            order = self._flat_order()
            hessian = hessian[np.ix_(order, order)]
        if self.loss.couples_outputs and self._has_intercept:
            # Moving all intercepts together changes nothing, so pin that direction.
            between_intercepts = hessian[-self.outputs :, -self.outputs :]
            between_intercepts += np.trace(between_intercepts) / self.outputs**2
        hessian *= self._factor * stride
        return hessian

    def _hessian_diagonal(self, x: np.ndarray) -> np.ndarray:
        total = np.zeros((self.outputs, self.width + 1))
        for block in self._blocks:
            curvature = self._loss_curvature(x, block)
            if self.loss.couples_outputs:  # the diagonal of diag(p) − ppᵀ
                curvature = curvature * (1 - curvature)
            total += weighted_squares(block.features, self._weigh(curvature, block.rows))
        return total.ravel()[self._flat_order()] * self._factor

    def _summed_grams(self, x: np.ndarray, stride: int) -> np.ndarray:
        """Sum the Hessians of every `stride`-th row, in the order that `_flat_order` describes."""
        side = self.width + 1
        blocks: Iterable[_Block]
        if sparse.issparse(self.features) and not self.loss.couples_outputs:
            blocks = self._blocks
        else:
            # syrk needs long blocks to run at full speed, even if they overflow the cache.
            fitting_cache = _BLOCK_BYTES // (8 * side * self.outputs)
            blocks = self._split(max(256, fitting_cache, min(2 * side, 2048)), stride)

        if self.loss.couples_outputs and len(self.targets) > 0:
            return softmax_gram(self._softmax_block(x, block) for block in blocks)
        total = np.zeros((self.outputs * side, self.outputs * side))
        for block in blocks:
            weighted = self._weigh(self._loss_curvature(x, block), block.rows)
            for output in range(self.outputs):
                own = slice(output * side, (output + 1) * side)
                total[own, own] += weighted_gram(block.features, weighted[:, output])
        return total

    def _softmax_block(self, x: np.ndarray, block: _Block) -> SoftmaxBlock:
        weights = self._weigh(np.ones((1, 1)), block.rows)
        return SoftmaxBlock(block.features, self._loss_curvature(x, block), weights)

    def _flat_order(self) -> np.ndarray:
        """Return the position in the products of gram.py of each entry of x.

        Those take one output at a time, its weights and then its intercept. In x, all weights come
        before any intercept, and there may be no intercepts.
        """
        positions = np.arange(self.outputs * (self.width + 1)).reshape(self.outputs, -1)
        of_weights = positions[:, :-1].ravel()
        of_intercepts = positions[:, -1]
        return np.r_[of_weights, of_intercepts][: self.size]

    @cached_property
    def sample_stride(self) -> int:
        """The stride between the rows of a sample for the Hessian, or 1 if none is typical."""
        if sparse.issparse(self.features) or self.weights is not None:
            return 1
        wanted_rows = max(_SAMPLE_ROWS, _SAMPLE_ROWS_PER_WEIGHT * self._weight_count)
        stride = min(_LARGEST_STRIDE, self.features.shape[0] // wanted_rows)
        if stride < _SMALLEST_STRIDE:
            return 1

        # A rare level or a heavy tail leaves a column's sum of squares to a handful of rows.
        # (Σx²)² / Σx⁴ is the number of rows that it is spread over, in effect.
        second_powers = np.zeros(self.width)
        fourth_powers = np.zeros(self.width)
        for block in self._split(1024, stride):
            squares = block.features * block.features
            second_powers += squares.sum(axis=0)
            fourth_powers += np.einsum("ij,ij->j", squares, squares)
        is_typical = np.all(second_powers**2 > _FEWEST_EFFECTIVE_ROWS * fourth_powers)
        return stride if is_typical else 1

    # The hinge, which is not smooth. It is a maximum over a dual variable in [0, 1] for each score.

    def _with_loss(self, loss: Loss, targets: np.ndarray) -> "Objective":
        """Return an objective for another loss, which shares these rows and their cached scores."""
        other = copy.copy(self)
        other.loss = loss
        other.targets = targets
        other.sample_stride = 1  # few rows have any curvature, so no sample is typical
        return other

    def sharpened(self, sharpness: float) -> "Objective":
        """Return this hinge with the curvature of a sharper or softer smoothing."""
        return self._with_loss(Hinge(sharpness), self.targets)

    def envelope(self, duals: np.ndarray | None, stiffness: float) -> "Objective":
        """Return this hinge's smooth envelope about the rows' dual variables, which start at 0."""
        centre = np.zeros_like(self.targets) if duals is None else duals
        return self._with_loss(HingeEnvelope(stiffness), np.hstack([self.targets, centre]))

    def next_duals(self, x: np.ndarray, duals: np.ndarray | None, stiffness: float) -> np.ndarray:
        """Return the dual variables at which that envelope takes its value at x."""
        targets = self.envelope(duals, stiffness).targets
        return HingeEnvelope(stiffness).duals(self.fitted(x), targets)

    def minorant(self, x: np.ndarray, duals: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value at x, and the slope, of the plane under this hinge that `duals` give."""
        weighted = self._weigh(duals, _ALL_ROWS)
        slope = np.zeros(self.size)
        self._add_gradient(slope, -self.targets * weighted, self.features)
        return float(weighted.sum() + slope @ x) * self._factor, slope * self._factor
