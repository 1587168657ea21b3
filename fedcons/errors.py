"""The exceptions that fedcons raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches

from fedcons.site_names import with_site_names


class InputError(ValueError):
    """A bad recipe, file or argument, or agents that disagree (exit status 2).

    `public` is what other sites may be told. It differs from the message when that quotes a cell.
    """

    #: Whether other sites' rows could mend the fault, so that a site cannot be sure of it alone.
    is_pooled = False

    def __init__(self, message: str, public: str | None = None) -> None:
        super().__init__(with_site_names(message))
        self.public = message if public is None else public


class PooledError(InputError):
    """A fault of all sites' rows together, such as a class that none of them has."""

    is_pooled = True


class Refusal(InputError):
    """One agent's InputError, as every agent raises it. `own` is true at the agent at fault."""

    def __init__(self, agent: int, message: str, public: str, own: bool) -> None:
        super().__init__(f"agent {agent}: {message}", f"agent {agent}: {public}")
        self.own = own
        self._arguments = agent, message, public, own

    def __reduce__(self) -> tuple[object, ...]:
        return Refusal, self._arguments


class AgentLostError(RuntimeError):
    """An agent was killed, froze, was cut off or raised (exit status 4). `agent` is its number."""

    def __init__(self, message: str, agent: int | None = None) -> None:
        super().__init__(with_site_names(message))
        self.agent = agent


class ConvergenceError(RuntimeError):
    """The method cannot reach the optimum. Every agent raises it at the same step."""

    def __init__(self, message: object) -> None:
        super().__init__(with_site_names(str(message)))


class DivergedError(ConvergenceError):
    """A loss, a gradient or an iterate is not finite, or grows without bound."""


class NoOptimumError(DivergedError):
    """The loss falls for ever along some direction."""

    def __init__(self, *ignored: object) -> None:
        super().__init__(
            "there is no finite optimum: some rows are perfectly separable from the rest, so "
            "coefficients grow for ever. Add an L2 penalty"
        )


class StalledError(ConvergenceError):
    """The iterates have stopped improving, short of the tolerance."""


def is_relayed_refusal(error: BaseException | None) -> bool:
    """Say whether an agent only passes on another's refusal, whose own account is worth more."""
    return isinstance(error, Refusal) and not error.own


def nearest(word: object, choices: Iterable[str]) -> str:
    """End an error message with the choice most like `word`, or else with the first few."""
    names = list(choices)
    close = get_close_matches(str(word), names, n=1)
    if close:
        return f"did you mean '{close[0]}'?"
    shown = names if len(names) <= 20 else [*names[:20], "..."]
    return "choose from " + ", ".join(shown)
