"""What each site has last said to all the others. Neighbours pass it on, and signatures vouch."""

import json
import time
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

from fedcons.network.tls.identity import Key, Site
from fedcons.network.transport import ProtocolError

#: What a site's process says of itself, such as its fresh public key for the masks.
MANIFEST = "manifest"
#: A digest of all the manifests that it has seen.
ROSTER = "roster"
#: Its latest two greetings. No site can be two ahead of another, so two topics are enough.
GREETINGS = "meeting 0", "meeting 1"
_TOPICS = MANIFEST, ROSTER, *GREETINGS


@dataclass(frozen=True)
class Bulletin:
    """One site's signed statement on one topic. A higher version replaces it."""

    topic: str
    author: int
    version: int
    #: The statement, as JSON.
    text: str
    signature: str = ""

    def encode(self) -> bytes:
        return json.dumps(astuple(self)).encode()

    @classmethod
    def decode(cls, data: bytes) -> "Bulletin":
        return cls(*json.loads(data))


class Bulletins:
    """The latest bulletin of every site on every topic, as far as this site has heard.

    Sites that have no link to each other learn each other's manifests and greetings in this way,
    and no site in between can forge one.
    """

    def __init__(self, sites: Sequence[Site], rank: int, key: Key, study: str) -> None:
        """`study` is a digest, which makes a signature good for this study alone."""
        self._sites = sites
        self._rank = rank
        self._key = key
        self._study = study
        self._version = time.time_ns()  # so that a site that starts again outranks its old self
        self._latest: dict[tuple[str, int], Bulletin] = {}

    def all(self) -> list[Bulletin]:
        return list(self._latest.values())

    def read(self, topic: str) -> list[Any]:
        """Return each site's statement by rank, with None for a site that has made none."""
        found = [self._latest.get((topic, rank)) for rank in range(len(self._sites))]
        return [None if bulletin is None else json.loads(bulletin.text) for bulletin in found]

    def write(self, topic: str, statement: object) -> Bulletin:
        """Sign and keep a bulletin of this site's own."""
        self._version += 1
        unsigned = Bulletin(topic, self._rank, self._version, json.dumps(statement))
        bulletin = replace(unsigned, signature=self._key.sign(self._to_sign(unsigned)).hex())
        self._latest[topic, self._rank] = bulletin
        return bulletin

    def accept(self, bulletin: Bulletin) -> bool:
        """Check and keep another site's bulletin. Returns whether it is new."""
        known = self._latest.get((bulletin.topic, bulletin.author))
        if bulletin.author == self._rank or (known and known.version >= bulletin.version):
            return False
        if not self._is_genuine(bulletin):
            raise ProtocolError("it passed on something that its author did not sign")
        self._latest[bulletin.topic, bulletin.author] = bulletin
        return True

    def _is_genuine(self, bulletin: Bulletin) -> bool:
        if bulletin.topic not in _TOPICS or not 0 <= bulletin.author < len(self._sites):
            return False
        certificate = self._sites[bulletin.author].certificate
        return certificate.has_signed(bytes.fromhex(bulletin.signature), self._to_sign(bulletin))

    def _to_sign(self, bulletin: Bulletin) -> bytes:
        fields = bulletin.topic, bulletin.author, bulletin.version, bulletin.text
        return json.dumps(["fedcons board", self._study, *fields]).encode()
