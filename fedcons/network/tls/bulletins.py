"""What each site has last said to all the others. Neighbours pass it on, and signatures vouch."""

import json
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from fedcons.network.tls.identity import Key, Site
from fedcons.network.tls.link import Breach

#: A site's fresh public key, its digest of everyone's, and its greetings at two meetings in turn.
TOPICS = "card", "roster", "meeting 0", "meeting 1"


class Entry(NamedTuple):
    topic: str
    rank: int
    version: int
    text: str
    signature: str = ""


class Board:
    def __init__(self, sites: Sequence[Site], rank: int, key: Key, study: str) -> None:
        """`study` is a digest, which makes a signature good for this study alone."""
        self._sites, self._rank, self._key, self._study = sites, rank, key, study
        self._version = time.time_ns()  # so that a site that starts again outranks its old self
        self.entries: dict[tuple[str, int], Entry] = {}

    def _signed(self, entry: Entry) -> bytes:
        return json.dumps(["fedcons board", self._study, *entry[:-1]]).encode()

    def pin(self, topic: str, value: object) -> Entry:
        self._version += 1
        entry = Entry(topic, self._rank, self._version, json.dumps(value))
        entry = entry._replace(signature=self._key.sign(self._signed(entry)).hex())
        self.entries[topic, self._rank] = entry
        return entry

    def take(self, entry: Entry) -> bool:
        """Whether it is new."""
        known = self.entries.get(entry[:2])
        if entry.rank == self._rank or (known and known.version >= entry.version):
            return False
        sound = entry.topic in TOPICS and 0 <= entry.rank < len(self._sites)
        signature, signed = bytes.fromhex(entry.signature), self._signed(entry)
        if not (sound and self._sites[entry.rank].certificate.has_signed(signature, signed)):
            raise Breach("it passed on something that its author did not sign")
        self.entries[entry[:2]] = entry
        return True

    def read(self, topic: str) -> list[Any]:
        """By rank, with None for a site that has not spoken."""
        entries = (self.entries.get((topic, rank)) for rank in range(len(self._sites)))
        return [entry and json.loads(entry.text) for entry in entries]
