"""The one place that refuses a method, a way of mixing, a codec and a group that do not fit."""

from fedcons.errors import InputError
from fedcons.network.exchange import Network
from fedcons.optim.loop.codecs import CODECS
from fedcons.optim.loop.mixing import MIXINGS
from fedcons.optim.loop.mixing.base import SumMixing
from fedcons.optim.loop.settings import LoopSettings


def is_one_sum(mixing: str) -> bool:
    """Say whether its exchange is a sum over all the agents, which masks and `min_agents` need."""
    return issubclass(MIXINGS[mixing], SumMixing)


def require_workable(settings: LoopSettings) -> None:
    """Refuse what can be told from the arguments alone."""
    if settings.min_agents is not None and not is_one_sum(settings.mixing):
        raise InputError('min_agents needs mixing="all" or mixing="gradients"')
    takes_local_steps = MIXINGS[settings.mixing].takes_local_steps
    if settings.local_steps > 1 and not takes_local_steps:
        raise InputError(
            'mixing="gradients" exchanges at every step. For local_steps, pass mixing="all"'
        )
    if settings.compress == "lowrank" and takes_local_steps:
        raise InputError(
            'compress="lowrank" needs mixing="gradients", and so local_steps=1: a gradient has '
            "low rank, and a move has not"
        )
    if settings.compress and CODECS[settings.compress].bits < MIXINGS[settings.mixing].fewest_bits:
        raise InputError(
            f'compress="{settings.compress}" is too coarse for mixing="{settings.mixing}"; '
            'add mixing="all"'
        )


def require_consent_to_show_model(network: Network, method: str) -> None:
    """In a study, refuse a method or a way of mixing whose messages are not all sums."""
    network.unmask(
        f"{method} shows a site's own model to its neighbours",
        "For an exact answer, use Newton or LBFGS. In a training loop, let PPCM wrap a torch "
        'optimizer, or pass mixing="all"',
    )
