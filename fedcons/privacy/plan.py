"""What the sites settle before the first private step: one rate, one noise and one budget."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import torch

from fedcons.errors import InputError
from fedcons.network.agreement import digest
from fedcons.network.pooling.all_reduce import all_reduce
from fedcons.privacy.accounting import Budget, Mechanism, mechanism_for


@dataclass(frozen=True)
class Request:
    """The arguments that every site must give alike."""

    epsilon: float
    delta: float
    epochs: int
    max_grad_norm: float
    loss_reduction: str


@dataclass(frozen=True)
class Plan:
    """A run as one trusted party would make it, with all the sites' rows and batches in one."""

    request: Request
    #: The sites that were there at the start, and their rows.
    sites: int
    rows: int
    steps_per_epoch: int
    mechanism: Mechanism

    @property
    def budget(self) -> Budget:
        return Budget(self.request.epsilon, self.request.delta)

    @property
    def steps(self) -> int:
        return self.request.epochs * self.steps_per_epoch

    @property
    def expected_batch_size(self) -> float:
        return self.rows / self.steps_per_epoch

    @property
    def most_rows(self) -> float:
        """No batch of one site has more, but by a very rare chance."""
        return 2 * self.expected_batch_size + 64


@contextlib.contextmanager
def refusing_together() -> Iterator[None]:
    """Surround a site's checks of its own arguments, so that a refusal ends every site."""
    try:
        yield
    except InputError:
        _add_up([1])
        raise
    if _add_up([0]) != [0]:
        raise InputError("make_private was refused at another site, whose own error says why")


def agree_on_plan(request: Request, weight: float, rows: int, batch_size: int) -> Plan:
    """Every site must call it. `weight` is its optimizer's."""
    _require_same({**vars(request), "weight": weight})
    sites, all_rows, pooled_batch_size = _add_up([1, rows, batch_size])
    steps_per_epoch = math.ceil(all_rows / pooled_batch_size)
    budget = Budget(request.epsilon, request.delta)
    mechanism = mechanism_for(budget, 1 / steps_per_epoch, request.epochs * steps_per_epoch)
    _require_same({"the noise that Opacus finds": mechanism.noise_multiplier})
    return Plan(request, sites, all_rows, steps_per_epoch, mechanism)


def _require_same(settings: Mapping[str, object]) -> None:
    """Compare by sums of hashes, since a site that returns is given only the earlier sums.

    Values are all equal to h if their mean is h and the mean of their squares is h².
    """
    own = [[byte**power for byte in _hash(v) for power in (1, 2)] for v in settings.values()]
    sites, *totals = _add_up([1, *(term for terms in own for term in terms)])
    for (name, value), terms in zip(settings.items(), own, strict=True):
        if totals[: len(terms)] != [sites * term for term in terms]:
            advice = "Leave it out: every row counts once" if name == "weight" else "Make it one"
            raise InputError(
                f"make_private needs {name} to be the same at every site, and it is {value!r} "
                f"here but not everywhere. {advice}"
            )
        totals = totals[len(terms) :]


def _hash(value: object) -> bytes:
    return bytes.fromhex(digest(value))


def _add_up(terms: list[int]) -> list[int]:
    total = all_reduce(torch.tensor(terms, dtype=torch.float64, device="cpu"))
    return [round(value) for value in total.tolist()]
