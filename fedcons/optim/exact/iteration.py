"""A method's mathematics and state, apart from the torch.optim contract that surrounds it."""

from dataclasses import InitVar, dataclass
from typing import ClassVar, TypeVar

import numpy as np

from fedcons.network.exchange import Network
from fedcons.optim.arguments import UsageError
from fedcons.optim.exact.stopping import Request
from fedcons.optim.numerics.optimality import Verifier
from fedcons.optim.numerics.problem import Problem
from fedcons.optim.numerics.verdict import Origin, Verdict
from fedcons.optim.progress import Progress

Record = TypeVar("Record")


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
    """One agent's part in an exact method: its mathematics and its state.

    An optimizer's `_make_iteration` makes it, and the `ExactStepper` calls `advance` once a step. A
    subclass adds the method's arguments as fields, and creates its state in `reset`.
    """

    setup: InitVar[Setup]
    #: Whether it evaluates the loss at points of its own, so that `.grad` alone will not do.
    needs_closure: ClassVar[bool] = False
    #: Whether it sends nothing but tree sums, which masks can cover.
    sends_only_sums: ClassVar[bool] = False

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
        #: The saved state, but for the iterate.
        self.records: dict[str, object] = {"progress": self.progress}
        self.origin = self.register_state("origin", Origin(self.x))
        #: What this agent asks of the others.
        self.request = Request.CONTINUE
        #: The highest request of any agent, if all learnt it in the last step.
        self.agreed_request = Request.CONTINUE
        #: This agent's own iterate, from before the verified model replaced it.
        self.x_before_verdict = self.x
        self.reset()

    def register_state(self, name: str, record: Record) -> Record:
        """Make a dataclass part of the saved state, and return it. Loading fills it in place."""
        self.records[name] = record
        return record

    def reset(self) -> None:
        """Create the method's state, as for a run that begins at the present iterate."""

    def drop_caches(self) -> None:
        """Drop whatever was derived from the state or the problem, which has been replaced."""

    def note_outside_change(self) -> None:
        """Take note that the user has changed the parameters or the problem since the last step."""
        self.progress.converged = False

    def advance(self) -> None:
        """Take one step. All agents call it together."""
        raise NotImplementedError

    @property
    def steps(self) -> int:
        return self.progress.steps

    @property
    def verifier(self) -> Verifier:
        return Verifier(self.problem, self.network, self.origin, self.tol)

    @property
    def verifies(self) -> bool:
        """Whether it verifies the model. If not, it stops by a paper's residual, unproven."""
        return True

    @property
    def multipliers(self) -> np.ndarray:
        """The multipliers of the coupled constraints, if there are any."""
        return np.zeros(0)

    @property
    def disagreement(self) -> float:
        """This agent's relative distance from its neighbours."""
        return 0.0

    def loop_multipliers(self) -> np.ndarray | None:
        """Return the μ that mini-batch steps along g − μ can go on from, if the method has one."""
        return None

    def violation(self) -> float:
        """Return the largest violation of a coupled constraint, which takes a tree sum."""
        return 0.0

    def given_lr(self) -> np.ndarray | None:
        """Return each group's step size, or None if the method is to choose."""
        given = [lr for lr in self.lrs if lr is not None]
        if not given:
            return None
        if len(given) < len(self.lrs):
            raise UsageError("give lr to every parameter group or to none")
        if self.problem.penalty.project is not None and len(set(given)) > 1:
            raise UsageError("with project, every parameter group needs the same lr")
        return np.array(given)

    def accept(self, verdict: Verdict) -> None:
        """End the run as converged, at the verdict's model."""
        self.x_before_verdict = self.x
        self.x = verdict.x
        self.progress.converged = True
        self.progress.objective = verdict.objective
        self.progress.residual = verdict.error
