"""One site's Cox objective. Each site has its own baseline hazard, so the sites' terms add up."""

import numpy as np
from scipy import sparse

from fedcons.models.gram import Matrix
from fedcons.models.linear import LinearModel
from fedcons.models.losses import Cox
from fedcons.models.objective import Objective
from fedcons.models.risk_sets import RiskSets


class CoxObjective(Objective):
    """The mean negative log partial likelihood of the rows that `kept` marks, or of all rows.

    A risk set ties rows together, so this differs from other objectives in two ways. It holds a
    dense copy of its rows and takes them as one block, and its Hessian has terms between rows.
    """

    def __init__(
        self,
        model: LinearModel,
        features: Matrix,
        event: np.ndarray,
        time: np.ndarray,
        kept: np.ndarray | None = None,
        scale: float = 1.0,
        offset: np.ndarray | None = None,
    ) -> None:
        rows = np.arange(len(event)) if kept is None else kept.nonzero()[0]
        values = features[rows].toarray() if sparse.issparse(features) else features[rows]
        # A shift changes nothing, and leaves a column that is constant here exactly zero.
        values -= values[:1].copy()
        self._sets = RiskSets(time[rows], event[rows])
        offset = None if offset is None else offset[rows]
        super().__init__(model, Cox(self._sets), values, event[rows], scale=scale, offset=offset)

    def _rows_must_stay_together(self) -> bool:
        return True

    def _curvature(self, x: np.ndarray, diagonal: bool, exact: bool) -> np.ndarray:
        """Return the Hessian, or its diagonal. It always has all the rows.

        Each event adds the covariance of the features over its risk set, which is their second
        moment less the outer product of their mean.
        """
        risks = self._sets.at(self.fitted(x)[:, 0])
        scaled = self.features * np.sqrt(risks.expected_events())
        means = risks.means(self.features)
        hessian = (scaled.T @ scaled - means.T @ means) * self._factor
        return hessian.diagonal().copy() if diagonal else hessian

    def row_curvature_product(self, x: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Multiply the summed loss's Hessian in the rows' scores by each column of `changes`."""
        risks = self._sets.at(self.fitted(x)[:, 0])
        spread = [risks.spread(mean[:, None]) for mean in risks.means(changes).T]
        return np.asarray(risks.expected_events() * changes - np.hstack(spread))

    def curvature_product(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        risks = self._sets.at(self.fitted(x)[:, 0])
        change = self.scores(direction)
        change_in_slopes = risks.expected_events() * change - risks.spread(risks.means(change))
        return change_in_slopes[:, 0] @ self.features * self._factor
