"""One agent's marks: what it had spent at each step of one method, and what it logged there."""

from collections.abc import Callable, Mapping

from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.racing.clock import Time, TrainingClock
from fedcons.racing.contenders import Contender
from fedcons.racing.ledger import END, Mark


class Meter:
    """Watches a contender through its hooks, and hands on each mark once the next is begun.

    Nothing here waits for another agent but `finish`, so agents may log what and when they like.
    """

    def __init__(
        self, contender: Contender, network: Network, first: Mark, hand_on: Callable[[Mark], None]
    ) -> None:
        """All agents make one at the same moment. `first` has what was logged before."""
        self._contender = contender
        self._network = network
        self._hand_on = hand_on
        self._mark = first
        self.clock = TrainingClock()
        self._rounds_before, self._bytes_before = contender.rounds, contender.bytes_sent
        self._started = Time.now()
        contender.optimizer.register_step_pre_hook(self._before_step)
        contender.optimizer.register_step_post_hook(self._after_step)
        contender.optimizer.finish = self._finish_for_the_loop  # type: ignore[attr-defined]

    def log(self, values: Mapping[str, float]) -> None:
        self._mark.logged.update(values)

    def _before_step(self, optimizer: object, args: tuple, options: dict) -> None:
        if any(map(callable, [*args, options.get("closure")])):  # the passes are still to come
            self.clock.begin_step()

    def _after_step(self, optimizer: object, args: tuple, options: dict) -> None:
        self.clock.end_step()
        self._move_to(self._mark.step + 1)
        self._contender.check_step()
        self.clock.start()

    def _move_to(self, step: float) -> None:
        """Make the mark of this step, or bring it up to date if it is the present one."""
        elapsed = Time.now() - self._started
        paused = elapsed - self.clock.trained
        earlier = self._mark
        self._mark = Mark(
            step,
            rounds=self._contender.rounds - self._rounds_before,
            bytes_sent=self._contender.bytes_sent - self._bytes_before,
            elapsed=elapsed.wall,
            paused=paused.wall,
            paused_cpu=paused.cpu,
            trained_cpu=self.clock.trained.cpu,
        )
        if step == earlier.step:
            self.log(earlier.logged)
        else:
            self._hand_on(earlier)

    def _finish_for_the_loop(self) -> None:
        """Be `optimizer.finish`. Afterwards every agent is at the step of the longest loop."""
        self.clock.start()
        self._contender.finish()
        self.clock.end_step()
        step, _ = self._meet(is_in_loop=True)
        self._move_to(int(step))

    def finish_after_the_loop(self) -> None:
        """Keep the others company until every loop has ended, however often those finish."""
        self.clock.start()
        any_is_in_loop = True
        try:
            while any_is_in_loop:
                self._contender.finish()
                _, any_is_in_loop = self._meet(is_in_loop=False)
        finally:
            self.clock.end_step()
            self._move_to(END)
            self._hand_on(self._mark)

    def _meet(self, is_in_loop: bool) -> tuple[float, bool]:
        """Return the highest step of any agent, and whether any is still in its loop."""
        step, any_is_in_loop = self._network.max(Purpose.CONTROL, self._mark.step, is_in_loop)
        return step, bool(any_is_in_loop)
