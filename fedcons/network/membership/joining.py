"""The one run that this process is in: finding its dialler, and leaving it at the end."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fedcons.errors import InputError
from fedcons.network.gloo.wires.dialler import GlooDialler
from fedcons.network.gloo.wires.directory import ProcessInfo
from fedcons.network.launcher import run_name
from fedcons.network.liveness.ending import at_process_end
from fedcons.network.membership.membership import Membership
from fedcons.network.membership.terms import Terms
from fedcons.network.membership.totals import Totals
from fedcons.network.membership.wires import Dialler
from fedcons.network.study import FEWEST_MASKED, Study

#: What leaves the run that this process is in, given the reason. It is in one at a time.
_leave: Callable[[str], None] | None = None
_runs_joined = 0
#: Its part in that run, if that only makes sums until there is an optimizer.
_prelude: Membership | None = None
#: What makes the script's sums in that run.
summer: Callable[[np.ndarray], np.ndarray] | None = None
#: Those of the sums that are made before the next optimizer with `min_agents`, which takes them.
first_totals = Totals()


def count_agents() -> int:
    """Count the agents of this process's study or launch, without waiting for any of them."""
    if Study.current is not None:
        return len(Study.current.sites)
    process = ProcessInfo.of_this_process()
    return 1 if process is None else process.size


def is_alone(min_agents: int) -> bool:
    """Say whether this is the only agent. It refuses a `min_agents` that can never be met."""
    if min_agents > (agents := count_agents()):
        raise InputError(f"min_agents is {min_agents}, but the number of agents is {agents}")
    return agents == 1


def open_membership(terms: Terms) -> Membership:
    """Begin to look for the other agents, over the study's links or else over gloo."""
    global _runs_joined, _prelude, first_totals
    expected = _prelude.last_size if _prelude else None  # who need not wait for the rest again
    _leave_because("a later optimizer with min_agents has taken its place")
    study, process = Study.current, ProcessInfo.of_this_process()
    dialler: Dialler
    if study is not None:
        if study.masks and terms.min_agents < FEWEST_MASKED:
            logging.getLogger("fedcons").warning(
                "masks need three sites, so in this study min_agents=%d counts as 3",
                terms.min_agents,
            )
            terms = replace(terms, min_agents=FEWEST_MASKED)
        study.wait_for_sites(terms.min_agents)
        dialler, settings = study.turn_to_wires(), {**study.settings, **terms.settings}
        terms = replace(terms, timeout=study.timeout, settings=settings)
        expected = expected or study.expected
    elif process is not None:
        dialler = GlooDialler(process, _runs_joined)
        terms = replace(terms, settings={"the run's id": run_name(), **terms.settings})
    else:
        raise RuntimeError("an agent that is alone has no run to join")
    terms = replace(terms, run_number=_runs_joined, expected=expected)
    totals = first_totals
    if not terms.is_prelude:
        _runs_joined, first_totals = _runs_joined + 1, Totals()
    try:
        membership = Membership(dialler, terms, totals=totals)
    except BaseException:
        dialler.close()
        raise
    _prelude = membership if terms.is_prelude else None
    return membership


def leave_at_exit(leave: Callable[[str], None]) -> None:
    """Have it called, with the reason, when the process ends or joins another run."""
    global _leave
    _leave = leave
    at_process_end(leave_run)


def sum_by(function: Callable[[np.ndarray], np.ndarray] | None) -> None:
    """Have the script's sums made by this, until the process leaves its run."""
    global summer
    summer = function


def give_up_sums() -> None:
    """All agents have met on other links, which take the script's sums from now on."""
    if _prelude:
        _leave_because("it has made an optimizer")
    sum_by(None)


def leave_run(error: BaseException | None) -> None:
    """Leave the run, if this process is in one. `error` is what ended it, if anything did."""
    _leave_because("it has ended" if error is None else f"it raised {type(error).__name__}")


def _leave_because(reason: str) -> None:
    global _leave, _prelude
    leave, _leave, _prelude = _leave, None, None
    sum_by(None)
    if leave is not None:
        leave(reason)
