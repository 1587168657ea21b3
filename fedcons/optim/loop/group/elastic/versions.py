"""The one rule that chooses between models: the one with more training behind it wins."""

from collections.abc import Sequence
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Version:
    """Says which common model an agent holds."""

    #: Two models have the same bits if they have the same tag.
    tag: str = ""
    #: The local steps that have gone into it, added up over the agents, and over any restarts.
    training: int = 0
    #: The exchanges behind it, since the processes that hold it began.
    exchanges: int = 0
    steps: int = 0
    #: Whether an agent has declared these weights, so that they are not an exchange's result.
    is_declared: bool = True
    #: Whether all the members were in `finish` at the last exchange.
    is_final: bool = False

    def after_exchange(self, tag: str, local_steps: int, steps: int, is_final: bool) -> "Version":
        return Version(tag, self.training + local_steps, self.exchanges + 1, steps, False, is_final)


@dataclass(frozen=True)
class Claim:
    """What a member brings to the choice."""

    version: Version
    #: Whether the user has put these weights in, since the optimizer was made.
    has_loaded: bool = False
    #: If that was in mid-run, the training behind the model that they replaced.
    replaced_training: int | None = None
    #: Whether it has yet to hold a model in common with the others, beyond their first weights.
    is_newcomer: bool = False
    #: Whether its loop has had the chance to replace the run's last model.
    is_up_to_date: bool = False


def choose(claims: Sequence[Claim]) -> Version:
    """Choose the model that the members go on with, given their claims in the order of their ranks.

    A model beats any that it grew out of. Between equals, weights that the user has loaded beat
    those that nobody has, and then the lowest rank wins.
    """

    def merit(claim: Claim) -> tuple[int, int, int, bool]:
        version = claim.version
        return version.training, version.exchanges, version.steps, claim.has_loaded

    best = max(claims, key=merit).version
    going_back = [claim for claim in claims if claim.replaced_training is not None]
    replaced = max((claim.replaced_training or 0 for claim in going_back), default=0)
    if best.training > replaced or not _is_rollback(claims, replaced):
        return best
    # It takes the place of all that came before, so an agent that was away cannot undo it.
    return replace(max(going_back, key=merit).version, training=replaced + 1)


def _is_rollback(claims: Sequence[Claim], replaced: int) -> bool:
    """Say whether all have replaced the run's model. A few may not have come so far yet."""
    going_back = sum(claim.replaced_training is not None for claim in claims)
    staying = [c for c in claims if c.replaced_training is None and not c.is_newcomer]
    objects = any(c.is_up_to_date and c.version.training >= replaced for c in staying)
    return going_back > len(staying) and not objects
