"""A site that follows the protocol, keeps the totals that it is sent, and tries to read rows."""

import os
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

from fedcons.optim.numerics.descent import Descent, Memory, Point
from fedcons.optim.numerics.penalty import Penalty
from tests.network.tls.studies import NAMES, at_all_sites, be_site, write_study

pytestmark = pytest.mark.usefixtures("shared_agents")

DRAWS = int(os.environ.get("FEDCONS_DRAWS", "6"))
NUMBERS = ["age", "bp"]
THOROUGHLY = {"method": "lm", "max_nfev": 20_000, "ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}


class Step(NamedTuple):
    """The pooled derivatives at one model, as means over the rows."""

    x: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray | None


def keeping_totals(command, words):
    from fedcons.optim.exact.pooled import PooledIteration

    steps, evaluate = [], PooledIteration.evaluate

    def keep(iteration, x):
        point = evaluate(iteration, x)
        gradient = point.gradient - iteration.problem.decay * point.x
        steps.append((point.x, gradient, iteration._trial_curvature))  # noqa: SLF001
        return point

    PooledIteration.evaluate = keep
    try:
        run = be_site(command, words)
    finally:
        PooledIteration.evaluate = evaluate
    run.steps = steps
    return run


def draw_table(seed, rows=420):
    """Levels from common to rare, and by turns a level of one row, or a column's near twin."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": rng.integers(18, 90, rows), "bp": rng.integers(90, 190, rows)})
    for column in ("district", "job"):
        count = rng.integers(5, 14)
        shares = 1 / np.arange(2, count + 2)
        frame[column] = rng.choice([f"l{n}" for n in range(count)], rows, p=shares / shares.sum())
    frame["sex"], frame["carer"] = rng.choice(["f", "m"], rows), rng.choice(["f", "m"], rows)
    frame.loc[:2, "district"] = "tiny"  # three rows at one site, which therefore names it
    odd_row = rng.integers(rows)
    if seed % 3 == 1:
        frame.loc[odd_row, "sex"] = "x"
    if seed % 6 == 2:
        frame["carer"] = frame.sex.where(
            frame.index != odd_row, frame.sex.map({"f": "m", "m": "f"})
        )
    scores = (frame.age - 54) / 25 + (frame.bp - 140) / 40
    frame["outcome"] = 1 * (scores > rng.logistic(size=rows))
    for name, part in zip(NAMES, np.array_split(frame.index, 3), strict=False):
        frame.loc[part].to_csv(f"{name}.csv", index=False)
    return frame


class Reader:
    """Is told a row's levels and its outcome, which makes it easier, and seeks the numbers."""

    def __init__(self, frame, run):
        self.frame, self.steps = frame, [Step(*step) for step in run.steps]
        self.terms = run.model.terms
        assert self.terms[:2] == NUMBERS
        self.means, self.scales = frame[NUMBERS].mean().values, frame[NUMBERS].std(ddof=0).values
        has_level = [frame[term.split("=")[0]] == term.split("=")[1] for term in self.terms[2:]]
        #: Each row's terms as the reader knows them, which is with 0 for the numbers.
        self.known = np.c_[np.zeros((len(frame), 2)), np.transpose(has_level), np.ones(len(frame))]
        self.truth = self.known.copy()
        self.truth[:, :2] = (frame[NUMBERS].values - self.means) / self.scales

    def lone_pairs(self):
        for a, b in combinations(range(2, len(self.terms)), 2):
            (rows,) = np.nonzero(self.known[:, a] * self.known[:, b])
            if len(rows) == 1:
                yield rows[0], a, b

    def lone_combinations(self):
        """Any combination of the levels and the intercept that is 0 in all rows but one."""
        inverse = np.linalg.pinv(self.known)
        for row in np.flatnonzero(np.einsum("ij,ji->i", self.known, inverse) > 1 - 1e-9):
            yield row, inverse[:, row]

    def reads(self, row, steps, scores):
        """Whether a row's scores at some steps give its numbers."""
        models = np.array([step.x for step in steps])
        found, *_ = np.linalg.lstsq(models[:, :2], scores - models @ self.known[row], rcond=None)
        return np.allclose(
            found * self.scales + self.means, self.frame[NUMBERS].iloc[row], atol=0.5
        )

    def score_with(self, curvature, row, x):
        """Return the score at which a row has this curvature. The reader is told its sign."""
        size = 2 * np.arccosh(max(1, 0.5 / np.sqrt(max(curvature, 1e-12))))
        return size * np.sign(self.truth[row] @ x)

    def by_pairs(self):
        """A row that is alone in a pair has an entry of each Hessian to itself."""
        steps = [step for step in self.steps[1:] if step.hessian is not None]
        for row, a, b in self.lone_pairs():
            entries = [step.hessian[a, b] * len(self.frame) for step in steps]
            scores = [self.score_with(e, row, s.x) for e, s in zip(entries, steps, strict=True)]
            yield self.reads(row, steps, np.array(scores))

    def by_subtraction(self):
        """The same combination of each gradient is the row's own residual."""
        for row, combination in self.lone_combinations():
            residuals = np.array([step.gradient @ combination for step in self.steps])
            chances = residuals * len(self.frame) + self.frame.outcome[row]
            yield self.reads(row, self.steps, special.logit(chances.clip(1e-12, 1 - 1e-12)))

    def by_gradients(self):
        """Near the optimum, the changes of a level's gradient give its row of the Hessian.

        That yields one score, so the reader is told all but the age.
        """
        last = self.steps[-1]
        moves = np.array([step.x - last.x for step in self.steps[:-1]])
        changes = np.array([step.gradient - last.gradient for step in self.steps[:-1]])
        # The error of each equation grows with the square of its move.
        trust = np.linalg.norm(moves, axis=1) ** -2
        for row, a, b in self.lone_pairs():
            unknown = np.flatnonzero(self.truth[:, a] @ np.abs(self.truth))
            entries, *_ = np.linalg.lstsq(
                moves[:, unknown] * trust[:, None], changes[:, a] * trust, rcond=None
            )
            score = self.score_with(entries[unknown == b][0] * len(self.frame), row, last.x)
            yield abs((score - self.truth[row] @ last.x) / last.x[0] * self.scales[0]) < 0.5

    def by_solving(self):
        """A small level's entry of each gradient is one equation for the numbers of its rows.

        The search starts at the truth, so it fails only if the equations do not hold it there.
        """
        models = np.array([step.x for step in self.steps])
        moves = np.linalg.norm(models - models[-1], axis=1) + 1e-4
        for term in np.flatnonzero(self.known.sum(axis=0)[2:] == 3) + 2:
            (rows,) = np.nonzero(self.known[:, term])
            totals = np.array([step.gradient[term] for step in self.steps]) * len(self.frame)
            totals += self.frame.outcome[rows].sum()

            def misfit(numbers, rows=rows, totals=totals):
                scores = self.known[rows] @ models.T + numbers.reshape(-1, 2) @ models[:, :2].T
                errors = special.expit(scores).sum(axis=0) - totals
                return np.r_[(errors - errors[-1]) / moves, errors[-1]]

            truth = self.truth[rows, :2]
            found = optimize.least_squares(misfit, truth.ravel() + 0.03, **THOROUGHLY).x
            yield from (np.abs(found.reshape(-1, 2) - truth) * self.scales < 0.5).all(axis=1)


def tally(reader, ways):
    """Return, for each way, the rows that it read and the rows that it tried."""
    results = {way: list(getattr(reader, way)()) for way in ways}
    return pd.DataFrame({way: (sum(found), len(found)) for way, found in results.items()})


@pytest.mark.slow
@pytest.mark.parametrize("draws", [2, pytest.param(DRAWS, marks=pytest.mark.slow)])
def test_it_reads_no_row_of_a_drawn_table_unless_all_sites_waive_the_rule(command, draws):
    write_study(model={}, data={"target": "outcome"})
    guarded = waived = 0
    for seed in range(draws):
        frame = draw_table(seed)
        run = at_all_sites("site.min_count=1", out=f"waived{seed}", act=keeping_totals)[0]
        waived += tally(Reader(frame, run), ["by_pairs", "by_subtraction"])

        has_twin = seed % 6 == 2
        run = at_all_sites(out=f"run{seed}", act=keeping_totals, status=2 if has_twin else 0)[0]
        if has_twin:
            assert "'sex=f'" in run.err and "'carer=f'" in run.err and not run.steps
        else:
            ways = ["by_pairs", "by_subtraction", "by_gradients", "by_solving"]
            guarded += tally(Reader(frame, run), ways)
    assert guarded.loc[1].min() > 0
    assert guarded.loc[0].drop("by_gradients").max() == 0
    # One guess in 72 at an age is right by luck.
    assert guarded.by_gradients[0] < 0.05 * guarded.by_gradients[1]
    assert waived.loc[0].min() > 0 and (waived.loc[0] >= 0.95 * waived.loc[1]).all()


def steps_by_exact_gradients(reader):
    """Fit the pooled rows by L-BFGS without any Hessian."""
    rows, y, steps = reader.truth, reader.frame.outcome.to_numpy(), []
    is_penalised = np.arange(rows.shape[1]) < len(reader.terms)

    def evaluate(x):
        scores = rows @ x
        steps.append(Step(x, (special.expit(scores) - y) @ rows / len(y), None))
        loss = np.logaddexp(0, scores).sum() - y @ scores + x**2 @ is_penalised / 2
        return Point(x, loss / len(y), steps[-1].gradient + x * is_penalised / len(y))

    size = rows.shape[1]
    no_penalty = Penalty(np.zeros(size), np.full(size, -np.inf), np.full(size, np.inf))
    descent = Descent(evaluate, no_penalty, eps=np.finfo(float).eps)
    descent.quasi_newton(np.zeros(size), Memory(30), accuracy=lambda first: 1e-10)
    return steps


@pytest.mark.slow
def test_exact_gradients_alone_would_give_rows_away(command):
    """This is why they are blurred too, and shows that the last two ways can succeed."""
    write_study(model={}, data={"target": "outcome"})
    found = 0
    for seed in (0, 3, 5):
        reader = Reader(draw_table(seed), at_all_sites(out=f"run{seed}", act=keeping_totals)[0])
        reader.steps = steps_by_exact_gradients(reader)
        found += tally(reader, ["by_gradients", "by_solving"])
    # Rounding decides which rows are read, and it is about half. Luck would give one in 72.
    assert (found.loc[0] > 0.2 * found.loc[1]).all()
