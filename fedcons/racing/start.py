"""`fedcons.compare`: checking its arguments, starting the agents, and printing the results."""

import os
import sys
from collections.abc import Callable, Mapping
from typing import Any

from fedcons.errors import InputError
from fedcons.network import spawn
from fedcons.network.gloo.rendezvous import default_group
from fedcons.network.study import Study
from fedcons.racing.agent import Outcome, race_at_agent
from fedcons.racing.plan import Method, Plan, checked_plan
from fedcons.racing.run import Run
from fedcons.report import summary
from fedcons.saved import comparison

_DEFAULT_AGENTS = 4


def compare(
    train: Callable[[Run], object],
    methods: Mapping[str, Method],
    agents: int | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    mbits: float | None = None,
    delay_ms: float | None = None,
    seed: int = 0,
) -> dict[str, dict[str, Any]]:
    """Run your training loop under each method, and compare what they reach for what they cost.

    Every method starts from the same weights, and gets the same shards and random numbers.

    Args:
        train: Called as `train(run)` in every agent, once for each method. It gets its model and
            optimizer from `run.prepare`, its rows from `run.shard`, and reports with `run.log`.
        methods: By label, "ddp" or anything that wraps an optimizer when it is called as
            `method(optimizer, model=model)`, such as `PPCM` or `partial(PPCM, local_steps=4)`.
        agents: How many processes to start on this machine, by default 4. Under torchrun, its
            processes are the agents, and each must make this call.
        out: The folder for compare.json, compare.png and TensorBoard's logs. It must not hold
            earlier results. The default is a new folder under logs/.
        mbits: What each agent could send, in Mbit/s, on the links for which to estimate the time.
        delay_ms: The time that a packet would take on those, one way.
        seed: For the shards, and for the generators of torch, NumPy and `random`.

    Returns:
        By label: `status`, which is "finished" or "diverged", `steps`, `rounds`, `bytes_sent` by
        all agents, `seconds` of training, and the last value of each logged name. With `mbits` or
        `delay_ms`, `estimated_seconds` is `seconds` plus the time on such links.

    Raises:
        InputError: For a bad argument. Any error in `train` is raised with its traceback.

    Example::

        def train(run):
            model = Net()
            model, optimizer = run.prepare(model, torch.optim.AdamW(model.parameters()))
            rows = run.shard(labels, "label")
            for batch in rows[torch.randint(len(rows), (100, 32))]:
                optimizer.zero_grad()
                loss = cross_entropy(model(inputs[batch]), labels[batch])
                loss.backward()
                optimizer.step()
                run.log(loss=loss)

        results = fedcons.compare(train, {"ddp": "ddp", "ppcm": PPCM}, mbits=100)
    """
    plan = checked_plan(train, methods, out, mbits, delay_ms, seed)
    if spawn.is_an_agent():
        outcome = _race_as_launched(plan, agents)
    else:
        outcome = _race_here(plan, _DEFAULT_AGENTS if agents is None else agents)
    if outcome.is_writer:
        remarks = _remarks_on_time(plan, outcome)
        summary.show_logged_comparison(outcome.rows, outcome.folder, remarks)
    return outcome.rows


def _race_here(plan: Plan, agents: int) -> Outcome:
    spawn.require_agent_count(agents)
    if not plan.out_is_renamable:
        comparison.require_unused(plan.out)
    sys.stdout.flush()  # so that what the caller has printed comes before the progress
    spawn.warm_up(["fedcons.racing.agent", "torch._dynamo"])
    return spawn.run_agents(race_at_agent, [(plan,)] * agents)[0]


def _race_as_launched(plan: Plan, agents: int | None) -> Outcome:
    group = None if Study.current else default_group()
    if group is None:
        raise InputError("compare needs agents on gloo's links, and cannot run in a study")
    if agents not in (None, group.size()):
        raise InputError(
            f"agents is {agents!r}, but {group.size()} processes were launched; leave it out"
        )
    return race_at_agent(plan)


def _remarks_on_time(plan: Plan, outcome: Outcome) -> list[str]:
    remarks = []
    if plan.links:
        remarks.append(f"the estimate adds to the seconds what links of {plan.links} would take")
    if outcome.agents > round(outcome.cores):
        remarks.append(
            f"{outcome.agents} agents shared {outcome.cores:.0f} core(s), so on hosts of their own "
            "they would compute faster"
        )
    return remarks
