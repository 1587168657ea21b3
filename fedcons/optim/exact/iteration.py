"""A method's mathematics and state, apart from the torch.optim contract round it."""

from dataclasses import InitVar, dataclass
from typing import ClassVar, TypeVar

import numpy as np

from fedcons.network.exchange import Network
from fedcons.optim.arguments import UsageError
from fedcons.optim.exact.stopping import Request
from fedcons.optim.numerics.optimality import Judge, Origin, Verdict
from fedcons.optim.numerics.problem import Problem
from fedcons.optim.progress import Progress

R = TypeVar("R")


@dataclass(frozen=True)
class Setup:
    """What every iteration starts from. The `ExactStepper` makes it."""

    network: Network
    problem: Problem
    progress: Progress
    x: np.ndarray
    tol: float
    #: Whether the user chose `tol`, without which no published form stops by its paper's rule.
    tol_is_given: bool
    lrs: list[float | None]


@dataclass(eq=False)
class Iteration:
    """A method's mathematics and state. A subclass adds the method's arguments as fields."""

    setup: InitVar[Setup]
    needs_closure: ClassVar[bool] = False
    #: Whether it sends nothing but tree sums, which masks can cover.
    only_sums: ClassVar[bool] = False

    def __post_init__(self, setup: Setup) -> None:
        self.network = setup.network
        self.problem = setup.problem
        self.progress = setup.progress
        #: The iterate, which is replaced and never changed in place.
        self.x = setup.x
        self.tol = setup.tol
        self.tol_is_given = setup.tol_is_given
        #: Each group's `lr`, as a scheduler may have left it.
        self.lrs = setup.lrs
        self.records: dict[str, object] = {"progress": self.progress}
        self.origin = self.register_state("origin", Origin(self.x))
        #: What this agent asks of the others, and what all agreed on in the last step.
        self.request = self.agreed = Request.CONTINUE
        #: The iterate that the latest accepted verdict replaced.
        self.unpolished = self.x
        self.reset()

    def register_state(self, name: str, record: R) -> R:
        """Make a dataclass part of the saved state."""
        self.records[name] = record
        return record

    def reset(self) -> None:
        """Create the method's state."""

    def drop_caches(self) -> None:
        """Drop whatever was derived from the state or the problem, which has been replaced."""

    def note_outside_change(self) -> None:
        """The user has changed the parameters or the problem since the last step."""
        self.progress.converged = False

    def advance(self) -> None:
        """Take one step, on every agent."""
        raise NotImplementedError

    @property
    def steps(self) -> int:
        return self.progress.steps

    @property
    def verifier(self) -> Judge:
        return Judge(self.problem, self.network, self.origin, self.tol)

    @property
    def verifies(self) -> bool:
        """False if it stops by a paper's residual, which proves nothing."""
        return True

    @property
    def multipliers(self) -> np.ndarray:
        """Those of the coupled constraints."""
        return np.zeros(0)

    @property
    def disagreement(self) -> float:
        """This agent's own."""
        return 0.0

    def pull(self) -> np.ndarray | None:
        """The μ that mini-batch steps along g − μ can go on from, if the method has one."""
        return None

    def violation(self) -> float:
        """The largest violation of a coupled constraint, by a tree sum."""
        return 0.0

    def given_lr(self) -> np.ndarray | None:
        """Each group's step size, or None if it is ours to choose."""
        if not (given := [lr for lr in self.lrs if lr is not None]):
            return None
        if len(given) < len(self.lrs):
            raise UsageError("give lr to every parameter group or to none")
        if self.problem.penalty.project is not None and len(set(given)) > 1:
            raise UsageError("with project, every parameter group needs the same lr")
        return np.array(given)

    def accept(self, verdict: Verdict) -> None:
        self.unpolished, self.x, self.progress.converged = self.x, verdict.x, True
        self.progress.objective, self.progress.residual = verdict.objective, verdict.error
