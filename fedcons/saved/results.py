"""result.json, and the files that it vouches for."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TypedDict

from fedcons import __version__
from fedcons.saved.files import write_json, writing
from fedcons.saved.model_file import Fit
from fedcons.saved.model_json import fit_to_json
from fedcons.saved.sheets import save_csv

FORMAT_VERSION = 1
Scores = dict[str, float]


@dataclass
class Selection:
    """Each value of a penalty with its mean held-out loss."""

    penalty: str
    values: list[float]
    losses: list[float]
    best: float


class SiteScores(TypedDict):
    agent: int
    shared: Scores
    alone: Scores
    note: str | None


@dataclass
class RunRecord:
    """result.json, as docs/recipes.md describes it. It leaves out the later fields when None."""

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


@dataclass
class Results:
    record: RunRecord
    fit: Fit | None = None
    #: Of a coupled problem: each agent's variables.
    solution: list[list[float]] | None = None
    #: The columns of coefficients.csv. A collinear term has NaN throughout.
    coefficients: dict[str, list] | None = None
    #: A name, its coefficient, and that of the prepared column, by which they are ranked.
    largest: list[tuple[str, float, float]] = field(default_factory=list)

    def write(self, folder: Path) -> None:
        """result.json comes last, so that it vouches for the rest."""
        version = {"format_version": FORMAT_VERSION}
        if self.fit is not None:
            write_json(folder / "model.json", fit_to_json(self.fit))
        if self.solution is not None:
            write_json(folder / "solution.json", {**version, "variables": self.solution})
        if self.coefficients is not None:
            save_csv(folder / "coefficients.csv", self.coefficients)
        for name, content in (("model.json", self.fit), ("coefficients.csv", self.coefficients)):
            if content is None:  # one from before a resume would be stale
                with writing(folder / name):
                    (folder / name).unlink(missing_ok=True)
        record = {k: v for k, v in asdict(self.record).items() if v is not None or k == "reason"}
        write_json(folder / "result.json", {**version, "fedcons": __version__, **record})
