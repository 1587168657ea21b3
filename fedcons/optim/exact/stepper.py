"""Running an `Iteration` on torch parameters, which it sees as one float64 vector."""

from collections.abc import Callable, Sequence

from fedcons.errors import InputError
from fedcons.network.agreement import digest
from fedcons.optim import state
from fedcons.optim.exact.iteration import Iteration, Progress, UsageError
from fedcons.optim.exact.stopping import Request
from fedcons.optim.numerics.parameters import Group
from fedcons.optim.numerics.problem import Closure
from fedcons.optim.replica import groups
from fedcons.optim.replica.agreement import Replica

FORMAT_VERSION = 1
#: The over-relaxation of a state that names none.
_FIRST_RELAXATION = 1.3


class Exact:
    def __init__(
        self,
        name: str,
        start: Callable[..., Iteration],
        member: Replica,
        settings: Sequence[Group],
        progress: Progress,
    ) -> None:
        self._name, self._member, problem = name, member, member.problem(settings)
        self._options, self._parameters = groups.penalty_options(settings), problem.parameters
        self._shown, progress.converged = self._parameters.read(), False
        fields = member.network, problem, progress, self._shown, member.tol
        self.iteration = start(*fields, bool(member.given_tol), groups.lrs(settings))

    def step(self, settings: Sequence[Group], closure: Closure | None) -> None:
        iteration, progress = self.iteration, self.iteration.progress
        self._notice_changes(settings)
        iteration.problem.use(closure)
        if any(group.get("momentum") for group in settings):
            raise UsageError(f"this form of {self._name} has no momentum; set it to 0")
        if closure is None:
            if iteration.needs_closure:
                raise UsageError(f"this {self._name} needs a closure: call step(closure)")
            if iteration.given_lr() is None:
                raise UsageError(f"{self._name}.step() needs a closure when there is no lr")
            progress.converged = False
        try:
            if progress.converged:
                iteration.problem.evaluate(iteration.x)
            else:
                iteration.agreed = Request.CONTINUE
                iteration.advance()
        finally:
            self._publish()

    def _notice_changes(self, settings: Sequence[Group]) -> None:
        iteration = self.iteration
        iteration.lrs = groups.lrs(settings)
        if (options := groups.penalty_options(settings)) != self._options:
            self._options, iteration.problem = options, self._member.problem(settings)
            iteration.forget()
            iteration.moved()
        now = self._parameters.read()
        if now.tobytes() != self._shown.tobytes():
            iteration.x = self._shown = now
            iteration.moved()

    def _publish(self) -> None:
        """Write the iterate, which keeps its own float64 digits, to the parameters."""
        self._parameters.write(self.iteration.x)
        self._shown = self.iteration.x if self._parameters.eps < 1e-10 else self._parameters.read()

    def _identity(self) -> dict[str, object]:
        network = self._member.network
        who = {"format_version": FORMAT_VERSION, "optimizer": self._name, "agent": network.rank}
        return {**who, "graph": digest(network.graph.edges), "size": self._parameters.size}

    def snapshot(self) -> state.Packed:
        values = {"x": self.iteration.x, "values": self._parameters.read()}
        return state.pack({**self._identity(), **values, "records": self.iteration.records})

    def check(self, snapshot: state.Packed) -> None:
        for key, value in self._identity().items():
            if snapshot.get(key) != value:
                raise InputError(
                    f"the saved state has {key} {snapshot.get(key)}, but this optimizer has "
                    f"{value}. Each agent must load the state that it saved"
                )

    def restore(self, snapshot: state.Packed) -> None:
        """Into an iteration that has taken no step."""
        self.check(snapshot)
        for name, record in self.iteration.records.items():
            implied = {"factor": _FIRST_RELAXATION} if name == "relaxation" else {}
            state.restore(record, implied | snapshot["records"].get(name, {}))
        self.iteration.x = state.unpack(snapshot["x"])
        self._publish()
        self._parameters.write(state.unpack(snapshot["values"]))
        self.iteration.forget()
