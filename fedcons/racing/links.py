"""How long a run's messages would take on slow links."""

from dataclasses import dataclass

#: A full Ethernet frame has 1,514 bytes, of which 1,448 are the message's.
_FRAMING = 1514 / 1448


@dataclass(frozen=True)
class SlowLinks:
    """What each agent can send in all, and the time that a packet takes one way. None is ideal."""

    mbits: float | None
    delay_ms: float | None

    def seconds(self, bytes_sent: float, rounds: int, requests: int) -> float:
        """Estimate the time of one exchange, in which the busiest agent sends so many bytes.

        gloo sends a message only once the receiver has asked for it. `requests` counts the times
        in a row that a sender must wait for that. They travel while earlier messages are still
        being sent, so they cost time only if the messages are short.
        """
        sending = 8 * _FRAMING * bytes_sent / (1e6 * self.mbits) if self.mbits else 0.0
        delay = (self.delay_ms or 0.0) / 1000
        return rounds * delay + max(sending, requests * delay)

    def __str__(self) -> str:
        rate = [f"{self.mbits:g} Mbit/s"] if self.mbits else []
        delay = [f"{self.delay_ms:g} ms of delay"] if self.delay_ms is not None else []
        return " and ".join(rate + delay)
