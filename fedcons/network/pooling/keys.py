"""Naming a training loop's sums, so that agents that come and go mean the same by each."""

from fedcons.network.membership.totals import SumKey, Totals


class SumKeys:
    """Follows one loop's calls. A series of sums is named by the step or `finish` before it."""

    def __init__(self, totals: Totals) -> None:
        self._totals = totals
        self.has_begun_training = False
        self._last: SumKey | None = None
        #: Whether the loop has called `finish` since its last step or load.
        self._is_after_finish = False
        #: Whether its latest call was a sum, so that the next is of the same series.
        self._is_in_series = False

    def end_first_sums(self) -> None:
        if not self.has_begun_training:
            self.has_begun_training = True
            self._totals.note_first_step()

    def note_call(self, is_final: bool) -> None:
        """The loop takes a step, or finishes."""
        self.end_first_sums()
        self._is_after_finish, self._is_in_series = is_final, False

    def note_load(self) -> None:
        self._totals.forget_recent()
        self._last = None
        self._is_after_finish = self._is_in_series = False

    def next_key(self, steps: int) -> SumKey:
        """A jump of `steps` in the middle of a series does not rename the rest of that."""
        if not self.has_begun_training:
            return self._totals.next_first_key()
        last, place = self._last, (steps, int(self._is_after_finish))
        if last and (self._is_in_series or (last.steps, last.is_final) == place):
            self._last = last._replace(number=last.number + 1)
        else:
            self._last = SumKey(*place, 0)
        self._is_in_series = True
        return self._last
