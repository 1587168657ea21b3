"""What an agent agrees on with the others when its optimizer is made, or gains parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import torch

from fedcons.errors import InputError
from fedcons.network.agreement import digest, require_same
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.network.study import FEWEST_MASKED, has_masks
from fedcons.optim.numerics.parameters import Group, Parameters
from fedcons.optim.numerics.problem import Closure, Problem
from fedcons.optim.numerics.verdict import DEFAULT_TOL
from fedcons.optim.replica import groups, sharing
from fedcons.optim.replica.buffer_kinds import is_in_study, other_buffers
from fedcons.optim.replica.model import WholeModel
from fedcons.optim.replica.personal import Personal, marked_in, marked_parameters
from fedcons.optim.replica.unshared import held_by_optimizers, unheld_parameters
from fedcons.optim.state import Packed

#: One of the optimizer's parameters, or the name of another tensor in `model`.
TensorKey = torch.Tensor | str
_NOTHING_PERSONAL = Personal()


def require_consent_to_share_used_values(network: Network) -> None:
    """In a study, refuse to start all sites from values that may come from the first one's rows."""
    network.unmask(
        "the sites differ in their buffers, or in weights that another optimizer trains, and the "
        "first site's would be sent as they are",
        "Build the model from one seed or one checkpoint at every site, let no batch through it "
        "before making the optimizer, and call finish() on any earlier one. Name in personal "
        "what is each site's own",
    )


class PrivateGradient(Protocol):
    """What `make_private` has in place of `.grad`: a gradient that can be had only with noise."""

    #: No value of it is larger, whatever the rows are.
    bound: float

    @property
    def is_ready(self) -> bool:
        """Whether this step has one."""

    def release(self, sites: int) -> Mapping[torch.Tensor, torch.Tensor]:
        """Give each tensor's, once, for a masked sum to which so many sites add theirs."""


@dataclass(frozen=True)
class _Comparison:
    """What the agents learn of each other from one tree sum."""

    same_settings: bool
    same_values: bool
    has_private_sets: bool
    total_weight: float
    weightless_sites: int = 0
    same_used_values: bool = True


@dataclass
class Replica:
    """One agent's copy of the model: its links, its share of the objective, and what all agreed.

    The optimizer makes one from its arguments. It calls `agree` at once, and again whenever the
    parameter groups change. The other fields hold what that call found.
    """

    network: Network
    weight: float
    given_tol: float | None
    project: groups.Project | None
    curvature: Closure | None
    model: WholeModel | None = None
    #: Whether the other agents are met elsewhere, so that `network` has only this one.
    meets_elsewhere: bool = False
    #: Set by `make_private`. Nothing else that depends on the rows may then be sent.
    private: PrivateGradient | None = None

    #: All that the agents must have in common, by the names that an error uses.
    settings: dict[str, object] = field(default_factory=dict)
    tol: float = 0.0
    #: This agent's weight over the mean weight, by which its loss is multiplied.
    scale: float = 1.0
    #: Whether any agent has a `project`.
    has_private_sets: bool = False
    #: Under masks, how many sites have a weight of 0, and so add nothing to a sum.
    weightless_sites: int = 0
    #: Under masks, a hash of the starting values that a site's rows may have gone into already.
    used_values: int = 0
    layout: groups.Layout = field(default_factory=lambda: groups.layout([]))
    #: Every parameter, with its checksum from when the agents first had it in common.
    first_checksums: dict[torch.Tensor, int] = field(default_factory=dict)
    #: The parameters that are trained or have been. Agents can differ in no others.
    trained: dict[torch.Tensor, int] = field(default_factory=dict)
    #: This agent's own first values, which agent 0's overwrote. They are kept until the first step.
    overwritten: dict[TensorKey, torch.Tensor] = field(default_factory=dict)

    @property
    def personal(self) -> Personal:
        return self.model.personal if self.model else _NOTHING_PERSONAL

    def set_personal(self, personal: Personal) -> None:
        if self.model:
            self.model.personal = personal

    def agree(
        self, param_groups: Sequence[Group], method: Mapping[str, object], shares_model: bool
    ) -> None:
        """Check that all agents have the same settings, and take agent 0's new parameters.

        Args:
            param_groups: The optimizer's.
            method: The optimizer's own settings, by the names that an error should use.
            shares_model: False if each agent has variables of its own, which are left alone.
        """
        is_first_time = not self.first_checksums
        param_groups = self._shared_groups(param_groups)
        self.tol = self._tolerance(param_groups)
        self.settings = settings = {**method, "personal": self.personal.names}
        new: list[torch.Tensor] = []
        if shares_model:
            # Later on, or at an agent that returns, a scheduler may have changed the lrs.
            with_lr = is_first_time and not self.meets_elsewhere
            settings |= groups.describe(param_groups, with_lr)
            parameters = [p for group in param_groups for p in group["params"]]
            new = [p for p in parameters if p not in self.first_checksums]
        settings |= {"tol": self.tol, "whether curvature is given": bool(self.curvature)}
        settings["whether model is given"] = self.model is not None

        checksums = [sharing.checksum(p) for p in new]
        if is_first_time and self.model:
            self.model.find_used_buffers()
        if is_first_time and has_masks():
            self.used_values = self._hash_used_values(new)
        found = self._compare(settings, checksums, self.used_values if is_first_time else 0)
        if not found.same_settings:
            require_same(self.network.gather(Purpose.SETTINGS, settings))
        if found.total_weight == 0 and not self.meets_elsewhere:
            raise InputError("weight is 0 on every agent")
        if not found.same_used_values:
            require_consent_to_share_used_values(self.network)
        if not found.same_values:
            if is_first_time and self.network.rank != 0:
                self.overwritten = {p: p.detach().to("cpu", copy=True) for p in new}
            sharing.broadcast(self.network, new)
            checksums = [sharing.checksum(p) for p in new]

        self.first_checksums.update(zip(new, checksums, strict=True))
        held_by_optimizers.update(dict.fromkeys(self.first_checksums) | self.personal.parameters)
        self.personal.mark()
        if self.model and is_first_time:
            self.overwritten.update(self.model.share(self.network, self.first_checksums).items())
        if shares_model:
            self.trained |= groups.trainable(param_groups)
        self.has_private_sets = found.has_private_sets
        self.weightless_sites = found.weightless_sites
        self.scale = self.weight * self.network.size / (found.total_weight or 1)
        self.layout = groups.layout(param_groups)

    def _shared_groups(self, param_groups: Sequence[Group]) -> Sequence[Group]:
        """Return them without the personal parameters, and refuse what does not fit those."""
        self.personal.find()
        shared = self.personal.shared_groups(param_groups)
        if self.personal.held_in(param_groups) and not groups.have_trainable(shared):
            raise InputError(
                "every parameter that this optimizer trains is personal, so there is nothing to "
                "share. Give them to a plain torch optimizer"
            )
        if marked_parameters or self.model:
            self._refuse_personal_of_another([p for group in shared for p in group["params"]])
        return shared

    def _refuse_personal_of_another(self, parameters: Sequence[torch.Tensor]) -> None:
        """Only an optimizer that takes the model over may share what an earlier one did not."""
        if self.model is None:
            would_share = any(p in marked_parameters for p in parameters)
        elif any(p in held_by_optimizers and p not in marked_parameters for p in parameters):
            would_share = False
        else:
            would_share = bool(marked_in(self.model.module) - self.personal.tensors())
        if would_share:
            raise InputError(
                "this optimizer would share tensors that are personal to another optimizer of the "
                "same model. Give both the same model= and personal="
            )

    def _tolerance(self, param_groups: Sequence[Group]) -> float:
        parameters = Parameters(param_groups)  # which also refuses any that cannot be trained
        if self.personal:  # the test of an optimum would know nothing of those parameters
            return 0.0
        if self.given_tol is not None:
            return self.given_tol
        return DEFAULT_TOL if parameters.are_float64 else max(1e-5, 10 * parameters.eps)

    def _hash_used_values(self, parameters: Sequence[torch.Tensor]) -> int:
        """Hash the parameters that an earlier optimizer held, and the model's saved buffers."""
        used = [p for p in parameters if p in held_by_optimizers]
        if self.model:
            saved = self.model.module.state_dict().keys() - self.model.used_buffers
            used += [b for name, b in self.buffers().items() if name in saved]
        if self.model and self.meets_elsewhere:  # a fixed group compares these at its first step
            own = {*parameters, *self.personal.parameters}
            unheld = unheld_parameters(self.model.module).values()
            used += [p for p in unheld if p.requires_grad and p not in own]
        with_values = [t for t in used if not (t.is_meta or torch.nn.parameter.is_lazy(t))]
        return int(digest([sharing.checksum(tensor) for tensor in with_values]), 16)

    def _compare(
        self, settings: Mapping[str, object], checksums: list[int], used_values: int
    ) -> _Comparison:
        # A hash is the same everywhere if its highest value is its lowest. 48 bits fit a float64.
        hashes = np.array([int(digest(part)[:12], 16) for part in (settings, checksums)])
        if self.network.masks:
            return self._compare_under_masks(self.network.masks.tags([*hashes, used_values]))
        own = np.r_[hashes, -hashes, self.project is not None]
        maxima, total_weight = self.network.max_and_sum(Purpose.PARAMETERS, own, self.weight)
        highest, minus_lowest, has_private_sets = np.split(maxima, [len(hashes), 2 * len(hashes)])
        same_settings, same_values = highest == -minus_lowest
        return _Comparison(same_settings, same_values, bool(has_private_sets[0]), total_weight)

    def _compare_under_masks(self, tags: np.ndarray) -> _Comparison:
        """Show no hash, since the values of a small model could be found from theirs."""
        differences, private_sets, total_weight, weightless = self.network.sum(
            Purpose.PARAMETERS, tags, self.project is not None, self.weight, self.weight == 0
        )
        same_settings, same_values, same_used = differences == 0
        return _Comparison(
            same_settings, same_values, private_sets > 0, total_weight, int(weightless), same_used
        )

    def state_for_copy(self) -> Packed:
        """Return what a copy of the optimizer cannot find by agreeing anew, as plain values."""
        return {
            "first_checksums": self.first_checksums,
            "model_checksums": self.model.first_checksums if self.model else {},
            "trained": self.trained,
            "overwritten": self.overwritten,
            "layout": vars(self.layout),
            "used_values": self.used_values,
        }

    def take_over(self, original: Packed) -> None:
        """Go on from another replica's `state_for_copy`."""
        self.first_checksums = original["first_checksums"]
        self.trained = original["trained"]
        self.overwritten = original["overwritten"]
        self.layout = groups.Layout(**original["layout"])
        self.used_values = original["used_values"]
        if self.model:
            self.model.first_checksums = original["model_checksums"]
            self.model.used_buffers = set(self.model.first_checksums)  # the original may have run

    def buffers(self) -> dict[str, torch.Tensor]:
        """Find those of `model` anew, since a module may replace one. None is personal."""
        return self.model.buffers() if self.model else {}

    def site_buffers(self) -> set[str]:
        """Name the buffers whose changes stay at this site. Outside a study there are none."""
        if self.model is None or not is_in_study(self.network):
            return set()
        return set(other_buffers(self.model.module))

    def shared_buffers(self) -> dict[str, torch.Tensor]:
        """Find all the other buffers."""
        at_site = self.site_buffers()
        return {name: buffer for name, buffer in self.buffers().items() if name not in at_site}

    def accept_loaded_lrs(self, param_groups: Sequence[Group]) -> None:
        """A loaded state may bring an lr or take it away. That needs no new agreement."""
        self.layout = replace(self.layout, has_lr=groups.layout(param_groups).has_lr)

    def problem(self, param_groups: Sequence[Group]) -> Problem:
        """Build this agent's objective, in flat float64 coordinates, from the present groups."""
        parameters = Parameters(param_groups)
        decay = parameters.per_coordinate([group["weight_decay"] for group in param_groups])
        decay /= groups.units_of(param_groups, parameters) ** 2
        penalty = groups.penalty_of(param_groups, parameters, self.project)
        return Problem(
            parameters, self.scale, decay, penalty, self.has_private_sets, self.curvature
        )

    def require_cover_for_mean(self, differing: Sequence[torch.Tensor]) -> None:
        """Under masks, refuse a mean of loaded weights in which fewer than three sets are new."""
        from fedcons.network.masking.blinding import first_with_same

        network = self.network
        checksums = [sharing.checksum(tensor) for tensor in differing]
        is_new = checksums != [self.first_checksums[tensor] for tensor in differing]
        first = first_with_same(network, Purpose.SETTINGS, digest(checksums))[network.rank]
        (new_sets,) = network.sum(Purpose.PARAMETERS, is_new and first == network.rank)
        if new_sets < FEWEST_MASKED:
            sharing.require_consent_to_differing_loads(network)
