"""What a fit may send, judged by the rows behind each product in its derivatives.

- A gradient has each term times the target, which the model itself can show.
- A Hessian has each term times every other, with other weights at each step. A fit can do with
  blurred derivatives, but `model.inference` needs an exact Hessian.
- In least squares, the many exact fits of cross-validation add up to the Hessian too.

All sites call each function together.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fedcons.data.agreement.moments import pooled_means
from fedcons.data.disclosure.pairs import Pairs, Views
from fedcons.data.disclosure.rule import Rule
from fedcons.data.disclosure.subtraction import MOST_TERMS, require_no_lone_rows
from fedcons.data.roles import Roles
from fedcons.data.table import Matrix
from fedcons.data.target import Target
from fedcons.errors import InputError

#: Each exact Hessian gives as many equations for a group's rows as one row has values. So a pair
#: must stand on more rows than a fit sends Hessians, or they could be solved for.
_ROWS_FOR_EXACT_HESSIANS = 20
_MERGE = "merge the rare levels of these columns, or leave one of the columns out"


class Terms(NamedTuple):
    """A site's matrix in its own units and without gaps, and the name of each column."""

    names: Sequence[str]
    values: Matrix


@dataclass(frozen=True)
class Derivatives:
    """Applies the rule to the derivatives of one model, whose terms the caller brings."""

    rule: Rule
    roles: Roles
    target: Target
    y: np.ndarray
    weights: np.ndarray | None

    def require_spread_weights(self) -> None:
        """Refuse weights under which one or two rows would be all of each total.

        This comes before any search among the terms, which would then show those rows.
        """
        if self.weights is not None:
            ones, advice = np.ones((len(self.y), 1)), "a weight dwarfs the rest; correct it"
            require_no_lone_rows(
                self.rule, ones[:, :0], ones, ["data.sample_weight"], self.weights, advice
            )

    def require_no_lone_rows(self, terms: Terms, with_target: bool = False) -> None:
        """Refuse terms that leave a row alone. Least squares can subtract the target too."""
        names, extra = [*terms.names], np.ones((len(self.y), 1))
        if with_target and self.roles.rule.quadratic:
            names, extra = [*names, self.target.name], np.c_[self.y, extra]
        advice = (
            "they are alike in all other rows, or one value dwarfs the rest. Leave one of them "
            "out, or correct the rows"
        )
        require_no_lone_rows(self.rule, terms.values, extra, names, self.weights, advice)

    def require_pairs(self, terms: Terms, means: np.ndarray) -> bool:
        """Refuse what needs a pair that is too rare, and say whether the fit must be blurred.

        `terms` must have a column for every level, also for those that the model leaves out.
        """
        rule, roles = self.rule, self.roles
        views = Views.of(rule, terms.values, terms.names, means)
        self._require_for_target(views)
        if len(terms.names) > MOST_TERMS:
            if roles.inference:
                raise InputError(
                    f"in a study, model.inference takes at most {MOST_TERMS:,} terms, since "
                    "site.min_count has the rows of every pair counted"
                )
            return True

        has_many_linear_fits = roles.rule.quadratic and bool(roles.folds)
        must_blur = False
        if roles.formula:
            from fedcons.data.formula.vouching import chooses_rows

            # Its author could make one product differ from another by a single row.
            must_blur = chooses_rows(roles.formula)
        for position, subset in enumerate(rule.subsets_of_derivatives):
            is_for_inference = roles.inference and position == 0
            if must_blur and not (has_many_linear_fits or is_for_inference):
                break
            pairs = Pairs(views, views, subset, self.weights)
            if has_many_linear_fits and (pair := pairs.first_showing_values(rule)):
                rule.refuse(
                    pair, f"cv.folds would show its values. Do without that, or {_MERGE}", subset
                )
                break
            if is_for_inference and (pair := pairs.first_rare(rule)):
                advice = f"model.inference would show them. Do without that, or {_MERGE}"
                rule.refuse(pair, advice, subset, where="at all sites, or at all but one")
                break
            stricter = replace(rule, least=max(rule.least, _ROWS_FOR_EXACT_HESSIANS))
            must_blur = must_blur or pairs.first_rare(stricter) is not None
        return must_blur

    def _require_for_target(self, views: Views) -> None:
        rule, target = self.rule, self.target
        name = target.response or target.name
        if target.classes is None:
            column = self.y[:, None]
            outcomes = Views.of(rule, column, [name], pooled_means(rule.network, column))
        else:
            outcomes = Views.of_groups(self.y, [f"{name}={label}" for label in target.classes])
        for subset in rule.subsets_of_derivatives:
            pair = Pairs(views, outcomes, subset, self.weights).first_showing_values(rule)
            if pair:
                rule.refuse(pair, f"the model could show its values, so {_MERGE}", subset)
                return
