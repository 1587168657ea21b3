"""The first frame on every wire, by which a process of another run is turned away."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass

from fedcons.network.agreement import contrast
from fedcons.network.packing.records import if_malformed, read_as
from fedcons.network.transport import ProtocolError


@dataclass(frozen=True)
class Hello:
    """Who is at one end of a wire, and what it trains."""

    process: str
    rank: int
    #: It counts this process's wires. The two ends' counts name the link.
    wire_number: int
    #: How many optimizers with `min_agents` this process has made before.
    run_number: int
    #: Whether it is in touch with a run that is under way.
    has_begun: bool
    #: What all agents must have in common, each as JSON.
    settings: Mapping[str, str]
    #: None once it has made its optimizer. Until then, how many of the run's first totals it has.
    first_totals: int | None = None

    @property
    def is_prelude(self) -> bool:
        return self.first_totals is not None

    def encode(self) -> bytes:
        return json.dumps(asdict(self)).encode()

    @classmethod
    def decode(cls, data: bytes) -> "Hello":
        """Read a peer's hello, whose form is not taken on trust."""
        with if_malformed(ProtocolError("it sent a hello of an unknown form")):
            return read_as(cls, json.loads(data))

    def difference(self, theirs: "Hello") -> str | None:
        """Say why the two cannot train together, or return None if they can."""
        keys = list({**self.settings, **theirs.settings})
        if self.is_prelude != theirs.is_prelude:
            keys = [key for key in keys if key in self.settings and key in theirs.settings]
        for key in keys:
            if self.settings.get(key) != theirs.settings.get(key):
                low, high = sorted((self, theirs), key=lambda hello: hello.rank)
                lows, highs = contrast(*(end.settings.get(key, "null") for end in (low, high)))
                values = f"agent {low.rank} has {lows} and agent {high.rank} has {highs}"
                return f"agents disagree on {key}: {values}"
        return None

    def link_name(self, theirs: "Hello") -> str:
        return "-".join(sorted(f"{end.process}.{end.wire_number}" for end in (self, theirs)))
