"""The first work in every view: all members come to hold one model."""

import logging
from dataclasses import asdict, dataclass, replace
from functools import partial

import torch

from fedcons.network.agreement import digest
from fedcons.network.membership.news import listed
from fedcons.network.membership.view_network import ViewNetwork
from fedcons.network.purposes import Purpose
from fedcons.optim.loop.elastic import parcels
from fedcons.optim.loop.elastic.agent import Agent
from fedcons.optim.loop.elastic.request import Errand, Request
from fedcons.optim.loop.elastic.versions import Version, choose
from fedcons.optim.replica import sharing
from fedcons.optim.replica.agreement import require_consent_to_share_used_values
from fedcons.optim.replica.model import require_consent_to_hand_on_buffers
from fedcons.optim.state import Packed

_LOG = logging.getLogger("fedcons")


@dataclass(frozen=True)
class _Report:
    """What each member tells the others of itself."""

    version: Version
    multipliers_view: str
    weight: float
    is_at_exchange: bool
    is_beginning: bool


def open_view(agent: Agent, network: ViewNetwork, request: Request) -> None:
    """Choose a model, hand it to the members that lack it, and keep Σ μ at 0."""
    if request.declares_weights and not request.has_declared:
        _declare_own_weights(agent, request)
    own = _Report(
        _shown_version(agent.version, network),
        agent.multipliers_view,
        agent.replica.weight,
        not request.declares_weights,
        request.errand is Errand.BEGIN,
    )
    reports = [
        _Report(**{**fields, "version": Version(**fields["version"])})
        for fields in network.gather(Purpose.MEMBERSHIP, asdict(own))
    ]
    is_first_view = all(report.is_beginning for report in reports)
    if is_first_view and network.hides_sums:
        (differ,) = sharing.checksums_differ(network, [agent.replica.used_values])
        if differ:
            require_consent_to_share_used_values(network)
    versions = [report.version for report in reports]
    chosen, view = choose(versions), network.view
    holders = [member for member, version in enumerate(versions) if version.tag == chosen.tag]

    is_unchanged = len(holders) == network.size and agent.multipliers_members == view.processes
    if not (is_unchanged and all(r.multipliers_view == own.multipliers_view for r in reports)):
        agent.common.zero_multipliers()
        agent.multipliers_view, agent.multipliers_members = view.name, view.processes
    if len(holders) < network.size:
        _hand_over(agent, network, request, versions, holders)
        _warn_of_split(agent.rank, view.ranks, versions, chosen)
    agent.version = replace(chosen, tag=agent.version.tag)

    total_weight = sum(report.weight for report in reports)
    agent.replica.scale = own.weight * network.size / total_weight if total_weight else 0.0
    agent.local_step.agents = network.size
    agent.agents = list(view.ranks)
    agent.common.begin_view(network)
    agent.pace.forget_plan()
    request.is_awaited = any(report.is_at_exchange for report in reports)


def _shown_version(version: Version, network: ViewNetwork) -> Version:
    """Under masks, show only who has the same tag, since that may be a hash of a site's values."""
    if not network.hides_sums:
        return version
    from fedcons.network.masking.blinding import first_with_same

    first = first_with_same(network, Purpose.MEMBERSHIP, version.tag)[network.rank]
    return replace(version, tag=f"that of member {first}")


def _declare_own_weights(agent: Agent, request: Request) -> None:
    """Make them a version. If they differ, the most steps win, and then the lowest rank."""
    if agent.count and request.errand is Errand.COMPARE:
        pairs = zip(agent.local_step.tensors, agent.common.last_mean(), strict=True)
        has_others = any(not torch.equal(own.cpu(), first) for own, first in pairs)
        agent.has_loaded = has_others or bool(agent.rest.changed_frozen())
    agent.common.take_own_parameters()
    agent.rest.declare(has_run=request.errand is Errand.COMPARE)
    # By the first step, a forward pass has changed the buffers.
    rest = agent.rest.tensors() if request.errand is Errand.BEGIN else agent.rest.frozen
    checksums = [sharing.checksum(tensor) for tensor in (*agent.common.values(), *rest.values())]
    steps, exchanges = agent.progress.steps - request.is_in_step, agent.version.exchanges
    agent.version = Version(digest([checksums, steps]), exchanges, steps)
    agent.multipliers_view, agent.multipliers_members, agent.exchanges_missed = "", [], 0
    request.has_declared = True


def _hand_over(
    agent: Agent,
    network: ViewNetwork,
    request: Request,
    versions: list[Version],
    holders: list[int],
) -> None:
    """Each member that lacks the model gets it from the nearest that has it."""
    chosen = versions[holders[0]]
    lacking = [member for member in range(network.size) if member not in holders]
    # One that has missed no more than the last exchange is better off with its own momentum.
    far_behind = [
        member
        for member in lacking
        if chosen.lead_over(versions[member]) > 1 or not any(versions[member].exchanges)
    ]
    differing = agent.rest.differing(network)
    with_optimizer = bool(far_behind)
    if network.hides_sums:  # the optimizer's state comes from the site's own rows
        with_optimizer = False
        differing -= _kept_at_site(agent, network, differing, chosen, network.rank in holders)
    pack = partial(_pack, agent, network, request, differing, with_optimizer)
    parcel = network.relay("a newer model", holders, lacking, pack)
    if parcel is None:
        return
    theirs = parcels.unpack(parcel)
    _take(agent, request, theirs, with_optimizer=network.rank in far_behind)
    agent.version = replace(chosen, tag=theirs.get("tag", chosen.tag))
    if network.rank in far_behind and any(chosen.exchanges):
        state = "final model, since they have finished" if request.is_at_end else "model"
        _LOG.warning(
            "agent %d has taken the others' %s, of step %d", agent.rank, state, chosen.steps
        )


def _kept_at_site(
    agent: Agent, network: ViewNetwork, differing: set[str], chosen: Version, is_holder: bool
) -> set[str]:
    """Name the tensors that this site has changed by itself, and so must not hand on.

    Weights that one site alone has loaded are of little use without its buffers, so those go with
    them, by every site's consent.
    """
    buffers = agent.rest.changed_since_common() & differing
    if not any(chosen.exchanges):
        hands_on_load, has_buffers, has_other_load, lacks_load = network.any(
            Purpose.MEMBERSHIP,
            is_holder and agent.has_loaded,
            is_holder and bool(buffers),
            not is_holder and agent.has_loaded,
            not (is_holder or agent.has_loaded),
        )
        # Only an optimizer's state, which brings steps, says that weights were the common ones.
        if hands_on_load and has_other_load and not chosen.steps:
            sharing.require_consent_to_differing_loads(network)
        if hands_on_load and has_buffers and lacks_load:
            require_consent_to_hand_on_buffers(network)
            buffers = set()
    return buffers | agent.rest.changed_frozen()


def _pack(
    agent: Agent, network: ViewNetwork, request: Request, differing: set[str], with_optimizer: bool
) -> bytes:
    state = agent.optimizer.state_dict()["state"] if with_optimizer else None
    if not parcels.can_pack(state):
        _LOG.warning("agent %d cannot send its optimizer's state, which holds objects", agent.rank)
        state = None
    return parcels.pack(
        {
            "values": agent.common.values(),
            "rest": {name: t for name, t in agent.rest.tensors().items() if name in differing},
            "buffer_means": agent.rest.means,
            "optimizer": state,
            "agreement": agent.local_step.statistics.agreement,
            "kept": None if request.errand is Errand.BEGIN else agent.kept.read(request.is_in_step),
            "is_at_end": request.is_at_end,
            **({"tag": agent.version.tag} if network.hides_sums else {}),
        }
    )


def _take(agent: Agent, request: Request, theirs: Packed, with_optimizer: bool) -> None:
    if theirs["kept"] is not None and request.errand is not Errand.BEGIN:
        agent.kept.take(theirs["kept"], request.is_in_step)
    agent.common.take_values(theirs["values"])
    if agent.count:  # the means stand in for the buffers that were left out
        agent.rest.commit(theirs["buffer_means"], is_present=True)
    agent.rest.take(theirs["rest"], theirs["buffer_means"])
    if agent.count:
        agent.count.own_steps.begin_period()
        agent.count.buffers.remember({*theirs["rest"], *theirs["buffer_means"]})
        agent.has_reloaded = False
    if with_optimizer and theirs["optimizer"] is not None:
        optimizer = agent.optimizer
        optimizer.load_state_dict({**optimizer.state_dict(), "state": theirs["optimizer"]})
    agent.local_step.statistics.agreement = theirs["agreement"]
    agent.local_step.statistics.lr_sums[:] = 0
    agent.exchanges_missed, request.trust = 0, 0.0
    request.took_model, request.is_at_end = True, theirs["is_at_end"]


def _warn_of_split(rank: int, ranks: list[int], versions: list[Version], chosen: Version) -> None:
    """One exchange is no split: it ended at some agents just as they were cut off."""
    losers = [
        r for r, version in zip(ranks, versions, strict=True) if version.lead_over(chosen) > 1
    ]
    if losers:
        _LOG.warning(
            "the network was split, and both sides trained on. Agent %d goes on with one side's "
            "model, of step %d, and what %s learnt in that time is lost",
            *(rank, chosen.steps, listed(losers)),
        )
