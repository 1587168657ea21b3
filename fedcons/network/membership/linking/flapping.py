"""Judging which peers' links keep dropping out. The verdict outlasts any one wire."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

from fedcons.network.membership.gossip import PeerState, Silence

#: A frame of so many bytes may be the reason for the wait before it.
_LONG_FRAME = 2**12
#: So a link may take so many times as long as any of its last few long frames did.
_SLOWER, _COMPARED = 3, 4
#: A link *flaps* if it drops out again before it has been sound for so many times the last outage.
_SOUND_PER_OUTAGE = 10
#: It is trusted again when it has been sound for that long, within these bounds in seconds.
_SHORTEST_DISTRUST, _LONGEST_DISTRUST = 30.0, 300.0


def is_outage(ours: Silence, theirs: Silence) -> bool:
    """Say whether each end of a link waited too long for a frame that the other had sent.

    A process that stands still neither waits nor sends, so not even two that do so in turn look
    like this, and no clocks need be compared. A frame that is much longer than any before it may
    take any time.
    """
    return ours.link == theirs.link and all(
        receiver.received < sender.sent
        and sender.longest_sent <= max(_LONG_FRAME, 1.5 * receiver.longest_received)
        for sender, receiver in ((ours, theirs), (theirs, ours))
    )


@dataclass
class TimedSilence:
    """A silence at this end, and its times."""

    silence: Silence
    began_at: float
    overdue_at: float
    #: When a frame came, or the wire closed.
    ended_at: float | None = None
    #: Whether the peer has shown it to be an outage.
    is_confirmed: bool = False

    def sound_time_needed(self, now: float) -> float:
        ended_at = now if self.ended_at is None else self.ended_at
        return min(_SOUND_PER_OUTAGE * (ended_at - self.began_at), _LONGEST_DISTRUST)

    def sound_time(self, now: float) -> float:
        return 0.0 if self.ended_at is None else now - self.ended_at


class FrameTimes:
    """How long the last long frames from one peer took to come."""

    def __init__(self) -> None:
        self.longest = 0
        #: Seconds for which a link that is only slow may be silent.
        self.allowance = 0.0
        self._of_long: deque[float] = deque(maxlen=_COMPARED)
        self._of_longest: deque[float] = deque(maxlen=_COMPARED)

    def note(self, size: int, seconds: float) -> None:
        if size > _LONG_FRAME:
            self.longest = max(self.longest, size)
            self._of_long.append(seconds)
            if 1.5 * size >= self.longest:
                self._of_longest.append(seconds)
            self.allowance = _SLOWER * max(*self._of_long, *self._of_longest)


class Flapping:
    """Matches this process's silences with those on its peers' states, and counts the outages."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        #: The waits that a peer may still have to hear of, each with that peer's process.
        self._waits: list[tuple[str, TimedSilence]] = []
        self._frame_times: dict[str, FrameTimes] = {}
        self._last_outages: dict[str, TimedSilence] = {}
        #: The processes whose links flap.
        self.peers: list[str] = []

    @property
    def silences(self) -> list[Silence]:
        return [wait.silence for _, wait in self._waits]

    def frame_times(self, peer: str) -> FrameTimes:
        return self._frame_times.setdefault(peer, FrameTimes())

    def note_wait(self, peer: str, wait: TimedSilence) -> None:
        """Record a silence. Only each link's last two are kept, which is all that a peer needs."""
        same = [entry for entry in self._waits if entry[1].silence.link == wait.silence.link]
        self._waits = [entry for entry in self._waits if entry not in same[:-1]] + [(peer, wait)]

    def judge(self, states: Mapping[str, PeerState], now: float) -> None:
        for peer, wait in self._waits:
            theirs = states[peer].silences if peer in states else []
            if not wait.is_confirmed and any(is_outage(wait.silence, other) for other in theirs):
                wait.is_confirmed = True
                self._note_outage(peer, wait)
        self._waits = [entry for entry in self._waits if entry[1].sound_time(now) < self._timeout]
        self.peers = [peer for peer in self.peers if not self._has_recovered(peer, now)]

    def forget(self, peer: str) -> None:
        self._frame_times.pop(peer, None)
        self._last_outages.pop(peer, None)
        self.peers = [other for other in self.peers if other != peer]

    def _note_outage(self, peer: str, wait: TimedSilence) -> None:
        last = self._last_outages.get(peer)
        if last and wait.began_at <= last.overdue_at:  # it is the same one, on a second wire
            return
        self._last_outages[peer] = wait
        is_soon = last and last.sound_time(wait.began_at) < last.sound_time_needed(wait.began_at)
        if is_soon and peer not in self.peers:
            self.peers = [*self.peers, peer]

    def _has_recovered(self, peer: str, now: float) -> bool:
        last = self._last_outages[peer]
        return last.sound_time(now) > max(last.sound_time_needed(now), _SHORTEST_DISTRUST)
