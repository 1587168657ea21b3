"""The first work in every view: all members come to hold one model."""

from dataclasses import asdict, dataclass, replace

from fedcons.errors import InputError
from fedcons.network.agreement import digest
from fedcons.network.membership.log import listed
from fedcons.network.membership.view_network import ViewNetwork
from fedcons.network.packing.records import read_as
from fedcons.network.purposes import Purpose
from fedcons.optim.loop.group.elastic.handover.choice import Choice, Report
from fedcons.optim.loop.group.elastic.handover.in_view import hand_over
from fedcons.optim.loop.group.elastic.loads import Loaded
from fedcons.optim.loop.group.elastic.member import Member
from fedcons.optim.loop.group.elastic.request import LoopRequest, RequestKind
from fedcons.optim.loop.group.elastic.versions import Claim, Version
from fedcons.optim.replica import sharing
from fedcons.optim.replica.agreement import require_consent_to_share_used_values

#: A model of fewer bytes is handed over in less time than the two views that a fetch adds.
_WORTH_FETCHING = 2**18
#: After so many fetches that came to nothing, the others wait for the model to be handed over.
_MOST_FETCHES = 3


@dataclass(frozen=True)
class Fetch:
    """The view is not to open, since one member will first fetch the model outside it."""

    member: int
    donor: int
    frozen_names: list[str]


class FirstSums:
    """The view is not to open, since some member is at a sum before its first step."""


def open_view(
    agent: Member, network: ViewNetwork, request: LoopRequest
) -> Fetch | FirstSums | None:
    """Choose a model, hand it to the members that lack it, and keep Σ μ at 0."""
    if request.loaded and not request.has_declared:
        _declare_own_weights(agent, request, request.loaded)
    own = _own_report(agent, network, request)
    reports = [
        read_as(Report, fields) for fields in network.gather(Purpose.MEMBERSHIP, asdict(own))
    ]
    if any(report.is_at_first_sum for report in reports):
        return FirstSums()
    request.meets_sum = any(report.is_summing for report in reports)
    if all(report.is_beginning for report in reports) and network.hides_sums:
        (differ,) = sharing.checksums_differ(network, [agent.replica.used_values])
        if differ:
            require_consent_to_share_used_values(network)
    if any(report.has_new_kept for report in reports):
        agent.kept.compare(network)
    choice, view = Choice(reports, agent.mean_steps is not None), network.view
    _require_weights_with_state(choice, network)
    if pair := choice.fetcher_and_donor(network.graph, agent.min_agents):
        return Fetch(*pair, sorted(agent.rest.differing(network) & agent.rest.dense_frozen()))

    _catch_up(agent, network, choice)
    is_unchanged = not choice.lacking and agent.multipliers_members == view.processes
    if not (is_unchanged and all(r.multipliers_view == own.multipliers_view for r in reports)):
        agent.multipliers.zero(everywhere=True)
        agent.multipliers_view, agent.multipliers_members = view.name, view.processes
    if choice.lacking:
        hand_over(agent, network, request, choice)
    agent.version = replace(choice.version, tag=agent.version.tag)
    agent.fetched = request.loaded = request.replaced_training = None

    total_weight = sum(report.weight for report in reports)
    agent.replica.scale = own.weight * network.size / total_weight if total_weight else 0.0
    agent.local_step.agents = network.size
    agent.note_agents({rank: r.is_finishing for rank, r in zip(view.ranks, reports, strict=True)})
    agent.mixing.use_network(network)
    if agent.mean_steps:
        agent.mean_steps.alignment.is_apart |= bool(choice.lacking)
        agent.mean_steps.align_if_apart(agent.rank, choice.version.steps)
    agent.pace.forget_plan()
    request.is_awaited = any(report.is_at_exchange for report in reports)
    return None


def _catch_up(agent: Member, network: ViewNetwork, choice: Choice) -> None:
    """A member that holds the chosen model may have yet to take the last steps to it."""
    if (mean_steps := agent.mean_steps) is None:
        return
    mixing = mean_steps.mixing
    has_own_changes = mixing.settle(network, holds_model=network.rank in choice.holders)
    mean_steps.take_due()
    if has_own_changes and agent.count and choice.lacking and not choice.version.is_declared:
        mixing.alignment.is_apart = True  # or a site's own change would be handed on
        mean_steps.align_if_apart(agent.rank, choice.version.steps)


def _declare_own_weights(agent: Member, request: LoopRequest, loaded: Loaded) -> None:
    """Make them a version, with the training that the user's checkpoint has behind it."""
    is_first_step = request.kind is RequestKind.COMPARE and not loaded.is_in_mid_run
    if loaded.is_in_mid_run:
        request.replaced_training = agent.version.training
    if agent.count:
        has_frozen = is_first_step and bool(agent.rest.changed_frozen())
        agent.has_loaded = loaded.has_weights or has_frozen
    agent.take_weights_as_common()
    agent.mixing.buffers.means = {}
    if agent.mean_steps:
        agent.mean_steps.alignment.is_state_common = loaded.has_common_state
    # A rollback does not make common the frozen weights that the site has changed.
    if not loaded.is_in_mid_run or loaded.training > agent.version.training:
        agent.rest.remember(agent.rest.frozen)
    # By the first step, a forward pass has changed the buffers.
    rest = agent.rest.tensors() if request.kind is RequestKind.BEGIN else agent.rest.frozen
    checksums = [sharing.checksum(tensor) for tensor in (*agent.common.values(), *rest.values())]
    steps = agent.progress.steps - request.is_in_step
    agent.version = Version(digest([checksums, steps]), loaded.training, exchanges=0, steps=steps)
    agent.multipliers_view, agent.multipliers_members = "", []
    request.has_declared = True


def _own_report(agent: Member, network: ViewNetwork, request: LoopRequest) -> Report:
    loaded = request.loaded or Loaded()
    size = sum(values.nbytes for values in agent.common.values())
    is_large = size >= _WORTH_FETCHING
    if agent.mean_steps:  # a handover takes as long as a few exchanges, unless those are compressed
        is_large &= agent.mean_steps.mixing.step_bytes < size / 3
    may_fetch = request.kind not in (RequestKind.BEGIN, RequestKind.SUM)
    return Report(
        claim=Claim(
            version=_shown_version(agent.version, network),
            has_loaded=loaded.has_weights,
            replaced_training=request.replaced_training,
            is_newcomer=request.loaded is not None and not loaded.is_in_mid_run,
            is_up_to_date=not agent.exchanges_missed,
        ),
        lacks_weights=loaded.lacks_weights,
        attendance=agent.attendance[agent.rank],
        fetched_tag=agent.fetched.tag if agent.fetched else "",
        may_fetch=is_large and may_fetch and request.fetches < _MOST_FETCHES and not agent.fetched,
        multipliers_view=agent.multipliers_view,
        companions=len(agent.multipliers_members),
        weight=agent.replica.weight,
        is_beginning=request.kind is RequestKind.BEGIN,
        is_at_exchange=not (request.declares_weights or request.wanted),
        is_finishing=request.kind is RequestKind.FINISH,
        has_new_kept=agent.kept.has_new_objects,
        is_summing=request.wanted is not None,
        is_at_first_sum=request.is_first_sum,
    )


def _shown_version(version: Version, network: ViewNetwork) -> Version:
    """Under masks, show only who has declared the same, since that tag is a hash of the values."""
    if not network.hides_sums:
        return version
    from fedcons.network.masking.blinding import first_with_same

    first = first_with_same(network, Purpose.MEMBERSHIP, version.tag)[network.rank]
    return replace(version, tag=f"that of member {first}") if version.is_declared else version


def _require_weights_with_state(choice: Choice, network: ViewNetwork) -> None:
    """Refuse to put weights that may be untrained in the others' place, on a state's word alone.

    Members that have a trained model go on with it. The rest would begin from nothing, and stop.
    """
    own = choice.reports[network.rank].claim.version
    is_unfounded = all(choice.reports[member].lacks_weights for member in choice.holders)
    if not (choice.lacking and is_unfounded):
        return
    if network.rank in choice.holders or not own.training:
        raise InputError(
            f"{listed(network.view.ranks[member] for member in choice.holders)} loaded an "
            f"optimizer's state of step {choice.version.steps}, but not the weights that were "
            "saved with it; load those too, after making the optimizer"
        )
    network.wait_for_end()
