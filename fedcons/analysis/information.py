"""The information matrix, and the other sums over all sites' rows that standard errors need."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from fedcons.analysis.collinearity import Basis, combinations_in_blocks, find_basis, sizes_in_files
from fedcons.data.matrices import blocks
from fedcons.models.blurring import blur
from fedcons.models.cox import CoxObjective
from fedcons.models.gram import weighted_gram
from fedcons.network.packing.triangles import symmetric, triangle
from fedcons.network.purposes import Purpose
from fedcons.solving.model_task import ModelTask


@dataclass
class PooledSums:
    """The sums over all sites' rows that inference needs, besides the information matrix."""

    #: The sum of each row's gradient times its transpose. Only robust errors need it.
    gradient_products: np.ndarray | None
    deviance: float
    #: Pearson's χ², or 0 if the loss has no dispersion to estimate.
    pearson: float
    #: The number of rows that have any weight.
    rows: float
    #: The number of rows whose weight is neither 0 nor 1.
    weighted_rows: float


@dataclass
class RowFactors:
    """What each of this site's rows counts for in the pooled sums, at the fitted model."""

    weights: np.ndarray
    #: The slope of the row's loss in its score, before it is weighted.
    slopes: np.ndarray
    #: Its factor in the information matrix. A Cox model's has terms between rows, and so has none.
    information: np.ndarray | None

    @property
    def gradient(self) -> np.ndarray:
        return np.asarray(self.weights * self.slopes)


@dataclass
class OutputInformation:
    """What the rows say about the weights of one output. Most models have no other."""

    factors: RowFactors
    basis: Basis
    #: The fitted weights and the information matrix of the basis's estimated columns.
    weights: np.ndarray
    matrix: np.ndarray


@dataclass
class Information:
    """The pooled information at the fitted model `x`, which is worked out once, if it is needed."""

    task: ModelTask
    x: np.ndarray

    @cached_property
    def outputs(self) -> list[OutputInformation]:
        """The first use of this sends messages, so all agents make it together."""
        task, x = self.task, self.x
        outputs = []
        for factors, weights, intercept in zip(_row_factors(task, x), *task.split(x), strict=True):
            basis = _find_term_basis(task, x, factors)
            restated = basis.restate(np.r_[weights, intercept])
            matrix = basis.information[np.ix_(basis.estimated, basis.estimated)]
            outputs.append(OutputInformation(factors, basis, restated, matrix))
        return outputs


def _own_gram(task: ModelTask, row_factors: np.ndarray) -> np.ndarray:
    """Return the triangle of Xᵀ diag(row_factors) X, for this site's rows and a column of ones."""
    size = task.width + 1
    total = triangle(np.zeros((size, size)))
    for rows, block in blocks(task.local_loss.features):
        total = total + triangle(weighted_gram(block, row_factors[rows]))
    return total


def _row_factors(task: ModelTask, x: np.ndarray) -> list[RowFactors]:
    """Return the factors for each output."""
    local = task.local_loss
    loss = local.loss
    weights = np.ones(len(local.targets)) if task.row_weights is None else task.row_weights
    scores = local.fitted(x)
    _, slopes = loss.value_and_slope(scores, local.targets)
    if loss.has_follow_up_time:
        return [RowFactors(weights, slopes[:, 0], information=None)]
    # The sandwich takes the observed information, and the usual errors take the expected.
    per_row = loss.curvature if task.model.robust else loss.information
    information = per_row(scores, local.targets)
    if loss.couples_outputs:  # the loss has given each class's probability
        information = information * (1 - information)
    return [
        RowFactors(weights, slopes[:, output], weights * information[:, output])
        for output in range(task.outputs)
    ]


def _unpack(task: ModelTask, packed: np.ndarray) -> np.ndarray:
    """Turn a triangle into a matrix with a row and a column for each term and for the intercept."""
    return symmetric(packed, np.empty((task.width + 1, task.width + 1)))


def _own_information(task: ModelTask, x: np.ndarray, factors: RowFactors) -> np.ndarray:
    if factors.information is None:
        # A Cox model has no intercept, so the last row and column are zeros.
        local = task.local_loss
        return np.pad(local.curvature(x) * local.total_weight, (0, 1))
    return _unpack(task, _own_gram(task, factors.information))


def _pool_information(task: ModelTask, own: np.ndarray, is_blurred: bool) -> np.ndarray:
    (packed,) = task.network.sum(Purpose.DERIVATIVES, triangle(blur(own) if is_blurred else own))
    return _unpack(task, packed)


def pool_sums(task: ModelTask, x: np.ndarray, factors: RowFactors) -> PooledSums:
    """Pool the figures, and any matrix for robust errors, in one tree sum."""
    local = task.local_loss
    loss = local.loss
    weights = factors.weights
    own_matrices = [_own_gram(task, factors.gradient**2)] if task.model.robust else []

    scores = local.fitted(x)
    deviances = loss.deviance(scores, local.targets)
    if deviances is None:
        losses, _ = loss.value_and_slope(scores, local.targets)
        deviances = 2 * losses
    own_figures = [
        weights @ deviances[:, 0],
        weights @ factors.slopes**2 if loss.has_dispersion else 0,
        np.count_nonzero(weights),
        np.count_nonzero((weights != 0) & (weights != 1)),
    ]

    *triangles, figures = task.network.sum(Purpose.INFERENCE, *own_matrices, np.array(own_figures))
    deviance, pearson, rows, weighted_rows = figures.tolist()
    return PooledSums(
        gradient_products=_unpack(task, triangles[0]) if task.model.robust else None,
        deviance=deviance,
        pearson=pearson,
        rows=rows,
        weighted_rows=weighted_rows,
    )


def pool_products(
    task: ModelTask, x: np.ndarray, row_factors: np.ndarray | None, vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Provide `Products`, with rows weighted by `row_factors`, or as in a Cox model's Hessian."""
    own = _own_products(task, x, row_factors, vectors)
    with_terms, with_each_other = task.network.sum(Purpose.DERIVATIVES, *own)
    return with_terms, with_each_other


def _own_products(
    task: ModelTask, x: np.ndarray, row_factors: np.ndarray | None, vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    local = task.local_loss
    with_terms = np.zeros(vectors.shape)
    with_each_other = np.zeros((vectors.shape[1],) * 2)
    is_cox = isinstance(local, CoxObjective)
    for rows, block, values in combinations_in_blocks(local.features, vectors, in_one_block=is_cox):
        if isinstance(local, CoxObjective):
            weighted = local.row_curvature_product(x, values)
        elif row_factors is not None:
            weighted = row_factors[rows, None] * values
        with_terms += np.vstack([block.T @ weighted, weighted.sum(axis=0)])
        with_each_other += values.T @ weighted
    return with_terms, with_each_other


def term_numbers(task: ModelTask) -> list[int]:
    """Return the numbers of the model's terms, with the intercept's first if it has one."""
    numbers = list(range(task.width))
    return [task.width, *numbers] if task.model.intercept else numbers


def _find_term_basis(task: ModelTask, x: np.ndarray, factors: RowFactors) -> Basis:
    """Pool the information matrix, and find the terms that can be estimated."""
    # A study's rule has let an exact matrix leave for inference. The check of a fit needs none.
    is_blurred = task.blurs_derivatives and not task.model.inference
    own = _own_information(task, x, factors)
    information = _pool_information(task, own, is_blurred)

    def with_residuals(basis: Basis, terms: list[int]) -> np.ndarray:
        if is_blurred and terms:
            products = partial(_own_products, task, x, factors.information)
            return _pool_information(task, basis.with_residuals(own, terms, products), is_blurred)
        products = partial(pool_products, task, x, factors.information)
        return basis.with_residuals(information, terms, products)

    schema = task.prepared.schema
    # The first levels are tried last, so that they are the ones that turn out to be collinear.
    tried_last = set(schema.first_levels)
    order = [term for term in term_numbers(task) if term not in tried_last] + schema.first_levels
    sizes = sizes_in_files(schema, information, information[-1, -1] or task.total_weight)
    return find_basis(information, order, sizes, with_residuals)
