"""fedcons against solvers that have all the rows in one process, on the same cores.

Each peer is timed twice: once where its objective matches ours, and once where both sides have the
same error in the coefficients. docs/benchmarks.md gives the rules of both matches.
"""

import pickle
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.special import expit
from sklearn.datasets import dump_svmlight_file

from benchmarks.harness import PEERS, SETTINGS, ours, peer, shards, table
from benchmarks.peers.tuning import Fit, coefficient_error, loosest
from fedcons.recipe.reading import load_job
from fedcons.solving.solver import Outcome

AGENTS = 2
REPEATS = 3
OPTIMUM_TOLERANCE = 1e-12
#: No peer is asked for a smaller error than this, since the optimum is itself only computed.
SMALLEST_ERROR = 1e-10
#: Objectives that differ by less than this fraction are equal but for rounding.
ROUNDING = 1e-13


def correlated(rows: int, features: int = 100) -> tuple[np.ndarray, np.ndarray]:
    """Draw a logistic problem in which neighbouring features have a correlation of 0.9."""
    rng = np.random.default_rng(0)
    index = np.arange(features)
    root = np.linalg.cholesky(0.9 ** np.abs(index - index[:, None]))
    x = rng.standard_normal((rows, features)) @ root.T
    return x, (rng.random(rows) < expit(x @ rng.normal(0, 0.2, features))).astype(int)


def _write_words(size: int = 50_000, length: int = 60) -> None:
    """Write rows like documents, each of `length` words, to a LIBSVM file for each site.

    Word k is drawn in proportion to 1/(k + 10), and a tenth of the words affect the label.
    """
    rng = np.random.default_rng(0)
    odds = 1 / np.arange(10, size + 10)
    columns = rng.choice(size, size * length, p=odds / odds.sum()).astype("int32")
    rows = np.arange(size, dtype="int32").repeat(length)
    x = sparse.csr_array((np.full(len(columns), length**-0.5), (rows, columns)), (size, size))
    weights = rng.normal(0, 8, size)
    weights[rng.random(size) >= 0.1] = 0
    scores = x @ weights
    y = rng.random(size) < expit(scores - np.median(scores))
    for site in range(AGENTS):
        dump_svmlight_file(x[site::AGENTS], y[site::AGENTS], f"site{site}.svm", zero_based=False)


class OurSide:
    """fedcons on one problem, with its fits measured as the peers' are.

    The optimum that all errors refer to is our own answer at a far tighter tolerance. A peer whose
    error falls towards zero confirms it independently.
    """

    def __init__(self, words: Sequence[str]) -> None:
        self._words = words
        self._runs: dict[float | None, list[tuple[Outcome, float]]] = {}
        self.tight_outcome, _ = self._run(OPTIMUM_TOLERANCE)
        self.optimum = self.tight_outcome.measurement.x
        self.default_outcome, _ = self._run(None)

    def _run(self, tolerance: float | None, number: int = 0) -> tuple[Outcome, float]:
        """Return the outcome and the seconds of that run, which is made only once."""
        runs = self._runs.setdefault(tolerance, [])
        stop = [] if tolerance is None else [f"stop.tol={tolerance:.6e}"]
        while len(runs) <= number:
            runs.append(ours([*self._words, *stop], AGENTS))
        return runs[number]

    def fit_at(self, tolerance: float | None, repeats: int = 1) -> Fit:
        survey = self._run(tolerance)[0].measurement
        seconds = statistics.median(self._run(tolerance, number)[1] for number in range(repeats))
        excess = survey.objective / self.default_outcome.measurement.objective - 1
        return Fit(tolerance, seconds, excess, coefficient_error(survey.x, self.optimum))

    def loosened_to(self, theirs: Fit) -> Fit:
        """Return our loosest fit that is as good as theirs, in coefficients and in objective."""

        def shortfall(fit: Fit) -> float:
            return max(fit.error / theirs.error, fit.excess / max(theirs.excess, ROUNDING))

        return self.fit_at(loosest(self.fit_at, shortfall, 1).tolerance, REPEATS)


def _save_problem(words: Sequence[str], our_side: OurSide, target_error: float) -> None:
    """Write the fields of `Problem` in peers/pooled_solvers.py."""
    model = load_job(words).recipe.model
    parts = shards(words, AGENTS)
    stack = sparse.vstack if sparse.issparse(parts[0].features) else np.vstack
    y = np.concatenate([part.y for part in parts])
    fields = {
        "x": stack([part.features for part in parts]),
        "y": y,
        "loss": model.loss_name,
        "l1": model.l1,
        "l2": 1 / len(y) if model.l2 is None else model.l2,
        "optimum": our_side.optimum,
        "our_objective": our_side.default_outcome.measurement.objective,
        "target_error": target_error,
    }
    with Path("problem.pkl").open("wb") as file:
        pickle.dump(fields, file, protocol=5)


def _row(rival: str, matched: str, own: Fit, theirs: Fit) -> list[object]:
    our_cells = [own.tolerance or "default", own.error, own.seconds]
    their_cells = [theirs.tolerance, theirs.excess, theirs.error, theirs.seconds]
    return [rival, matched, *our_cells, *their_cells, own.seconds / theirs.seconds]


def _race(words: Sequence[str], rivals: Sequence[str]) -> None:
    """Print two rows for each rival: at the same objective, and at the same coefficient error."""
    if not SETTINGS.peers:
        print("skipped: --peers names no Python that has glum and skglm")
        return
    our_side = OurSide(words)
    default = our_side.fit_at(None, REPEATS)
    target_error = max(default.error, SMALLEST_ERROR)
    _save_problem(words, our_side, target_error)
    print(f"fedcons {our_side.default_outcome.optimizer}: {our_side.default_outcome.status}")
    print(f"the optimum, at a tolerance of {OPTIMUM_TOLERANCE}: {our_side.tight_outcome.status}")

    def rows() -> Iterator[list[object]]:
        for rival in rivals:
            found = peer(SETTINGS.peers, PEERS / "pooled_solvers.py", rival, threads=AGENTS)
            yield _row(rival, "objective", default, Fit(**found["same_objective"]))
            theirs = Fit(**found["same_error"])
            if theirs.error <= target_error:
                yield _row(rival, "coefficients", default, theirs)
            else:
                yield _row(rival, "coefficients", our_side.loosened_to(theirs), theirs)

    table(
        "Peer | Matched | Our tolerance | Our error | Our seconds | Their tolerance"
        " | Their objective / ours − 1 | Their error | Their seconds | Our time / theirs",
        rows(),
    )


def logistic() -> None:
    x, y = correlated(1_000_000)
    for site in range(AGENTS):
        np.savez(f"site{site}.npz", X=x[site::AGENTS], y=y[site::AGENTS])
    _race(["data.files=site*.npz"], ["glum", "newton-cholesky"])


def hinge() -> None:
    _race([f"data.file={SETTINGS.data}/libsvm/a9a.txt", "model.kind=svm"], ["liblinear"])


def softmax() -> None:
    letter = f"data.file={SETTINGS.data}/letter/letter-recognition.data"
    _race([letter, "data.target=0"], ["newton-cg", "newton-cholesky", "lbfgs"])


def sparse_l1() -> None:
    _write_words()
    _race(["data.files=site*.svm", "model.l1=2e-5", "model.l2=0"], ["skglm", "liblinear"])


def sparse_l2() -> None:
    _write_words()
    _race(["data.files=site*.svm"], ["newton-cg", "lbfgs", "liblinear"])


def least_squares() -> None:
    size = ["data.rows=63000", "data.features=4000"]
    _race(["paper_least_squares", *size, "optimizer=auto", "model.scale=null"], ["LSQR"])
