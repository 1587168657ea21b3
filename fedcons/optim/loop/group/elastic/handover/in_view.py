"""Handing the chosen model on within a view, while every member's loop waits."""

import logging
from dataclasses import replace
from functools import partial

from fedcons.network.membership.log import listed
from fedcons.network.membership.view_network import Payload, ViewNetwork
from fedcons.network.purposes import Purpose
from fedcons.optim.loop.faults import warn_of_lone_rollback
from fedcons.optim.loop.group.elastic.handover.choice import Choice
from fedcons.optim.loop.group.elastic.member import Member
from fedcons.optim.loop.group.elastic.request import LoopRequest, RequestKind
from fedcons.optim.replica import loading, serialization, sharing
from fedcons.optim.replica.optimizer_state import state_to_send, take_state
from fedcons.optim.state import Packed

_LOG = logging.getLogger("fedcons")


def hand_over(agent: Member, network: ViewNetwork, request: LoopRequest, choice: Choice) -> None:
    """Each member that lacks the model gets it from the nearest that has it."""
    chosen, reports = choice.version, choice.reports
    has_fetched = all(reports[member].fetched_tag == chosen.tag for member in choice.lacking)
    has_state = all(reports[member].fetched_tag for member in choice.far_behind)
    if agent.mean_steps:  # whose state must be that of the very same step
        has_state = has_fetched
    needs_state = chosen.is_declared or not has_state
    differing = agent.rest.differing(network)
    rest = differing.copy()
    if agent.count:  # after local steps, the optimizer's state comes from the site's own rows
        needs_state &= agent.mean_steps is not None and agent.mean_steps.alignment.is_state_common
        own = agent.count.buffers.changed() | agent.mixing.buffers.own
        rest -= _kept_at_site(agent, network, own & rest, choice)
    elif has_fetched:
        rest -= agent.rest.dense_frozen()

    pack = partial(_pack, agent, request, rest, not has_fetched, needs_state)
    theirs = network.relay(
        "a newer model", choice.holders, choice.lacking, pack, serialization.unpack
    )
    if theirs is not None:
        if (fetched := agent.fetched) and (has_fetched or not agent.mean_steps):
            theirs["optimizer"] = theirs["optimizer"] or fetched.optimizer_state
        if fetched and has_fetched:
            theirs["values"] = [fetched.values[index] for index in range(len(fetched.values))]
            theirs["rest"] |= fetched.frozen
        _take(agent, request, theirs, differing, with_optimizer=network.rank in choice.far_behind)
        if fetched and has_fetched and agent.mean_steps:
            agent.mean_steps.mixing.last_factor = theirs["last_factor"]
            agent.mean_steps.take_packed(fetched.steps, fetched.running_means)
        agent.version = replace(chosen, tag=theirs["tag"])
        agent.feeds.start_from(None if chosen.is_declared else chosen.tag)
    _tell_what_is_lost(agent, network, request, choice)


def _kept_at_site(
    agent: Member, network: ViewNetwork, buffers: set[str], choice: Choice
) -> set[str]:
    """Name the tensors that this site has changed by itself, and so must not hand on.

    `buffers` names those among its statistics. Weights that one site alone has loaded are of little
    use without its buffers, so they need every site's consent. The statistics then go with them.
    """
    if choice.version.is_declared:
        is_holder = network.rank in choice.holders
        hands_on_load, has_buffers, has_other_load, lacks_load = network.any(
            Purpose.MEMBERSHIP,
            is_holder and agent.has_loaded,
            is_holder and bool(buffers or agent.rest.own_buffers()),
            not is_holder and agent.has_loaded,
            not (is_holder or agent.has_loaded),
        )
        # Only an optimizer's state, which brings steps, says that weights were the common ones.
        is_first_sites_alone = 0 in choice.holders and not has_other_load
        if hands_on_load and not (is_first_sites_alone or choice.version.steps):
            sharing.require_consent_to_differing_loads(network)
        if hands_on_load and has_buffers and lacks_load:
            loading.require_consent_to_hand_on_buffers(network)
            buffers = set()
    return buffers | agent.rest.changed_frozen()


def _pack(
    agent: Member, request: LoopRequest, rest: set[str], with_values: bool, with_state: bool
) -> Payload:
    return serialization.pack(
        {
            "tag": agent.version.tag,
            "attendance": agent.attendance,
            "values": agent.common.values() if with_values else None,
            "rest": {name: t for name, t in agent.rest.tensors().items() if name in rest},
            "buffer_means": agent.mixing.buffers.means,
            "optimizer": state_to_send(agent.optimizer, agent.rank) if with_state else None,
            "agreement": agent.local_step.statistics.agreement,
            "last_factor": agent.mean_steps.mixing.last_factor if agent.mean_steps else None,
            "kept": None
            if request.kind is RequestKind.BEGIN
            else agent.kept.read(request.is_in_step),
            "is_at_end": request.has_final_model,
        }
    )


def _take(
    agent: Member, request: LoopRequest, theirs: Packed, differing: set[str], with_optimizer: bool
) -> None:
    if request.kind is RequestKind.BEGIN:
        rest = [tensor for name, tensor in agent.rest.tensors().items() if name in theirs["rest"]]
        loading.keep_overwritten(agent.replica, {*agent.tensors, *rest})
    elif theirs["kept"] is not None:
        agent.kept.take(theirs["kept"], request.is_in_step)
    agent.feeds.start_from(None)
    agent.common.take_values(theirs["values"])
    agent.take_weights_as_common()
    agent.mixing.buffers.means = theirs["buffer_means"]
    if agent.count:  # the means stand in for the buffers that were left out
        agent.mixing.buffers.write_means()
    agent.rest.take(theirs["rest"], differing)
    if agent.count:
        agent.count.buffers.remember({*theirs["rest"], *theirs["buffer_means"]})
    if with_optimizer and theirs["optimizer"]:
        take_state(agent.optimizer, theirs["optimizer"])
    agent.local_step.statistics.agreement = theirs["agreement"]
    agent.attendance = theirs["attendance"]
    request.trust, request.took_model, request.is_at_end = 0.0, True, theirs["is_at_end"]


def _tell_what_is_lost(
    agent: Member, network: ViewNetwork, request: LoopRequest, choice: Choice
) -> None:
    chosen, ranks = choice.version, network.view.ranks
    has_gone_back = request.replaced_training is not None
    if network.rank in choice.lacking and has_gone_back and not choice.is_rollback:
        warn_of_lone_rollback(agent.rank, chosen.steps)
    elif network.rank in choice.far_behind and chosen.training and not has_gone_back:
        state = "final model, since they have finished" if request.is_at_end else "model"
        _LOG.warning(
            "agent %d has taken the others' %s, of step %d", agent.rank, state, chosen.steps
        )

    # One exchange is no split: it ended at some agents just as they were cut off.
    losers = [
        ranks[member]
        for member in choice.lacking
        if choice.reports[member].attendance > agent.attendance[ranks[member]] + 1
    ]
    if losers and chosen.is_declared:
        _LOG.warning(
            "a checkpoint has more training behind it than the run had. Agent %d goes on with its "
            "model, of step %d, and what %s had learnt is lost",
            *(agent.rank, chosen.steps, listed(losers)),
        )
    elif losers:
        _LOG.warning(
            "the network was split, and both sides trained on. Agent %d goes on with one side's "
            "model, of step %d, and what %s learnt in that time is lost",
            *(agent.rank, chosen.steps, listed(losers)),
        )
