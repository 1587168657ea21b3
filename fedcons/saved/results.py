"""result.json, and the files that it vouches for."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import NamedTuple, TypedDict

from fedcons import __version__
from fedcons.saved.files import write_json, writing
from fedcons.saved.model_file import Fit
from fedcons.saved.model_json import fit_to_json
from fedcons.saved.sheets import save_csv

FORMAT_VERSION = 1
#: A model's metrics by their names.
Scores = dict[str, float]


@dataclass
class Selection:
    """What cross-validation found: the mean held-out loss at each value of a penalty."""

    #: This is "l1" or "l2".
    penalty: str
    values: list[float]
    losses: list[float]
    best: float


class SiteScores(TypedDict):
    """One site's held-out scores, of the shared model and of a model trained on its rows alone.

    It is a dictionary because it travels between the agents as JSON.
    """

    agent: int
    shared: Scores
    alone: Scores
    #: Why some of the scores are empty.
    note: str | None


@dataclass
class RunRecord:
    """The content of result.json. Each field is a key there, which docs/recipes.md describes."""

    status: str
    reason: str | None
    verified: bool
    optimizer: str
    agents: int
    rows: int
    steps: int
    rounds: int
    bytes_sent: int
    objective: float
    metrics: dict[str, Scores]
    seconds: dict[str, float]
    warnings: list[dict[str, object]] = field(default_factory=list)
    masked: bool = False
    target: str | None = None
    positive: list[str] | None = None
    dropped_rows: int | None = None
    filled: dict[str, int] | None = None
    violation: float | None = None
    l2: float | None = None
    l1: float | None = None
    cv: Selection | None = None
    inference: list[str] | None = None
    deviance: float | None = None
    aic: float | None = None
    local_baseline: list[SiteScores] | None = None

    def to_json(self) -> dict[str, object]:
        """A field that is None is left out, except for `reason`."""
        stored: dict[str, object] = {"format_version": FORMAT_VERSION, "fedcons": __version__}
        for key, value in asdict(self).items():
            if value is not None or key == "reason":
                stored[key] = value
        return stored


class Coefficient(NamedTuple):
    """One weight of a fit, for the summary that a run prints."""

    name: str
    in_own_units: float
    #: The weight of the prepared column, which can be compared between columns.
    prepared: float


@dataclass
class Results:
    """All that a finished run writes and prints. A part that the run did not make is None."""

    record: RunRecord
    fit: Fit | None = None
    #: Each agent's variables, if the problem is a coupled one.
    solution: list[list[float]] | None = None
    #: The columns of coefficients.csv. A collinear term has NaN throughout.
    coefficients: dict[str, list] | None = None
    #: The few largest weights, ranked by those of the prepared columns.
    largest: list[Coefficient] = field(default_factory=list)
    #: Whether an unverified fit without a penalty classifies every row, so that it has no optimum.
    separable: bool = False

    def write(self, folder: Path) -> None:
        """Write each part to its file. result.json comes last, so that it vouches for the rest."""
        if self.fit is not None:
            write_json(folder / "model.json", fit_to_json(self.fit))
        if self.solution is not None:
            solution = {"format_version": FORMAT_VERSION, "variables": self.solution}
            write_json(folder / "solution.json", solution)
        if self.coefficients is not None:
            save_csv(folder / "coefficients.csv", self.coefficients)

        # A file from before a resume would be stale.
        if self.fit is None:
            _remove(folder / "model.json")
        if self.coefficients is None:
            _remove(folder / "coefficients.csv")

        write_json(folder / "result.json", self.record.to_json())


def _remove(path: Path) -> None:
    with writing(path):
        path.unlink(missing_ok=True)
