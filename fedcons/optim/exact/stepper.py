"""The exact kind of step: it runs an `Iteration` on torch parameters, as one float64 vector."""

from collections.abc import Callable, Sequence

import torch

from fedcons.errors import InputError
from fedcons.network.agreement import digest
from fedcons.optim import state
from fedcons.optim.arguments import UsageError
from fedcons.optim.exact.iteration import Iteration, Setup
from fedcons.optim.exact.stopping import Request
from fedcons.optim.numerics.parameters import Parameters
from fedcons.optim.numerics.problem import Closure
from fedcons.optim.progress import Progress
from fedcons.optim.replica import groups, sharing
from fedcons.optim.replica.agreement import Replica

#: The version of every state that exact steps save. Mini-batch states have the later ones.
FORMAT_VERSION = 1
#: The over-relaxation that was in use when states did not yet record it.
_FIRST_RELAXATION = 1.3


class ExactStepper:
    """Takes an optimizer's exact steps, each on the agent's whole shard.

    The method's `Iteration` does the mathematics, on a float64 iterate of its own. This class keeps
    that iterate and the torch parameters the same: it hands over whatever the user has changed
    before each step, and writes the new iterate to the parameters afterwards.
    """

    def __init__(
        self,
        name: str,
        make_iteration: Callable[[Setup], Iteration],
        local: torch.optim.Optimizer,
        replica: Replica,
        progress: Progress,
    ) -> None:
        """`name` is the optimizer's class, and `local` holds its parameter groups."""
        self._name = name
        self._local = local
        self._replica = replica
        problem = replica.problem(local.param_groups)
        self._parameters = problem.parameters
        self._penalty_options = groups.penalty_options(local.param_groups)
        #: The parameters as they were after the last step. Any difference is the user's doing.
        self._written = self._parameters.read()
        progress.converged = False
        setup = Setup(
            network=replica.network,
            problem=problem,
            progress=progress,
            x=self._written,
            tol=replica.tol,
            tol_is_given=bool(replica.given_tol),
            lrs=groups.lrs(local.param_groups),
        )
        self.iteration = make_iteration(setup)

    @property
    def disagreement(self) -> float:
        return self.iteration.disagreement

    def step(self, closure: Closure | None) -> object:
        """Advance the iteration by one step, and return the closure's first loss."""
        iteration, progress = self.iteration, self.iteration.progress
        self._replica.overwritten = {}
        self._hand_over_changes()
        iteration.problem.use(closure)
        self._check_usage(closure)
        if closure is None:
            progress.converged = False  # the gradient may be of other data
        try:
            if progress.converged:
                iteration.problem.evaluate(iteration.x)  # only for the loss
            else:
                iteration.agreed_request = Request.CONTINUE
                iteration.advance()
        finally:
            self._write_iterate()
        return None if closure is None else iteration.problem.first_loss

    def finish(self) -> None:
        """Step with no gradient, until every agent is doing so."""
        self.iteration.request = Request.IDLE
        try:
            self.step(None)
            while self.iteration.agreed_request != Request.IDLE:
                self.step(None)
        finally:
            self.iteration.request = Request.CONTINUE

    def average(self, buffers: Sequence[torch.Tensor]) -> None:
        sharing.average(self._replica.network, list(self._replica.trained), buffers)

    def stop(self) -> None:
        """Do nothing: between exact steps, no exchange is ever under way."""

    def _check_usage(self, closure: Closure | None) -> None:
        if groups.have_momentum(self._local.param_groups):
            raise UsageError(f"this form of {self._name} has no momentum; set it to 0")
        if closure is None and self.iteration.needs_closure:
            raise UsageError(f"this {self._name} needs a closure: call step(closure)")
        if closure is None and self.iteration.given_lr() is None:
            raise UsageError(f"{self._name}.step() needs a closure when there is no lr")

    def _hand_over_changes(self) -> None:
        """Tell the iteration of the lrs, penalties and values that the user has changed."""
        iteration, param_groups = self.iteration, self._local.param_groups
        iteration.lrs = groups.lrs(param_groups)
        penalty_options = groups.penalty_options(param_groups)
        if penalty_options != self._penalty_options:
            self._penalty_options = penalty_options
            iteration.problem = self._replica.problem(param_groups)
            iteration.drop_caches()
            iteration.note_outside_change()
        values = self._parameters.read()
        if values.tobytes() != self._written.tobytes():
            iteration.x = self._written = values
            iteration.note_outside_change()

    def _write_iterate(self) -> None:
        """Write the iterate, which keeps its own float64 digits, to the parameters."""
        self._parameters.write(self.iteration.x)
        self._written = (
            self.iteration.x if self._parameters.are_float64 else self._parameters.read()
        )

    def snapshot(self) -> state.Packed:
        """Pack the iterate, the parameters and the iteration's records. It sends nothing."""
        saved = {
            **_identity(self._name, self._replica, self._parameters),
            "x": self.iteration.x,
            "values": self._parameters.read(),
            "records": self.iteration.records,
        }
        return state.pack(saved)

    def restore(self, snapshot: state.Packed) -> None:
        """Go on from a snapshot. This stepper must not have taken a step."""
        require_own_state(snapshot, self._name, self._replica, self._parameters)
        for name, record in self.iteration.records.items():
            saved = snapshot["records"].get(name, {})
            if name == "relaxation":
                saved = {"factor": _FIRST_RELAXATION, **saved}
            state.restore(record, saved)
        self.iteration.x = state.unpack(snapshot["x"])
        self._write_iterate()
        self._parameters.write(state.unpack(snapshot["values"]))
        self.iteration.drop_caches()


def _identity(name: str, replica: Replica, parameters: Parameters) -> dict[str, object]:
    """Say whose state a snapshot is."""
    return {
        "format_version": FORMAT_VERSION,
        "optimizer": name,
        "agent": replica.network.rank,
        "graph": digest(replica.network.graph.edges),
        "size": parameters.size,
    }


def require_own_state(
    snapshot: state.Packed, name: str, replica: Replica, parameters: Parameters
) -> None:
    """Raise unless this very agent, method, graph and size of model saved the snapshot."""
    if not snapshot:
        raise InputError("this state dict was not saved by a fedcons optimizer")
    for key, value in _identity(name, replica, parameters).items():
        if snapshot.get(key) != value:
            raise InputError(
                f"the saved state has {key} {snapshot.get(key)}, but this optimizer has "
                f"{value}. Each agent must load the state that it saved"
            )
