"""Reporting agents whose models no longer hold together."""

import logging

#: Sound runs stay far below this distance from the others, as a share of the model's own length.
_USELESS_DISAGREEMENT = 0.5
#: A model that starts at 0 is that far off for a few exchanges.
_PATIENCE = 20


class DriftAlarm:
    """Warns once, when an agent's disagreement has been past all use for some time."""

    def __init__(self, rank: int) -> None:
        self._rank = rank
        self._exchanges_adrift = 0
        self._has_warned = False

    def record_exchange(self, disagreement: float) -> None:
        is_adrift = disagreement > _USELESS_DISAGREEMENT
        self._exchanges_adrift = self._exchanges_adrift + 1 if is_adrift else 0
        if self._exchanges_adrift >= _PATIENCE and not self._has_warned:
            self._has_warned = True
            logging.getLogger("fedcons").warning(
                "agent %d's model has drifted far from the others', to a disagreement of %.2g. "
                "Lower lr or local_steps. If that does not help, something undoes each exchange, "
                "such as an optimizer or a loop that writes its own copy over the weights",
                *(self._rank, disagreement),
            )
