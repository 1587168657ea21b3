"""Opening links between the sites of a study, and agreeing on which processes take part."""

import json
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from fedcons.errors import InputError
from fedcons.network.agreement import contrast, digest
from fedcons.network.audit import Audit
from fedcons.network.liveness.detector import FailureDetector
from fedcons.network.purposes import Purpose
from fedcons.network.tls.bulletins import GREETINGS, MANIFEST, ROSTER, Bulletin, Bulletins
from fedcons.network.tls.endpoint import Endpoint
from fedcons.network.tls.identity import Key, Site
from fedcons.network.tls.link import TlsLink
from fedcons.network.tls.streams import Streams
from fedcons.network.tls.wires import TlsDialler
from fedcons.network.transport import Failure, T

#: Sites whose frames differ cannot work together, and are told so like any other difference.
_PROTOCOL = {"the version of the links' protocol": 6}
#: So much of a setting's value is sent, for the error that shows a difference. It holds a
#: formula of the greatest length, and a hello still fits in one of gRPC's messages.
_SENT = 2**14


@dataclass(frozen=True)
class _Hello:
    """The first frame of every stream."""

    #: For each of the study's settings, the digest of its value and the start of that value.
    settings: dict[str, Sequence[str]]
    #: The digest of the sender's manifest, and once the run has begun, that of the receiver's.
    mine: str
    yours: str | None
    #: Whether the sender has given up its links, for a run with `min_agents`.
    uses_wires: bool = False


@dataclass(frozen=True)
class Quorum:
    """The sites that need not wait for the rest."""

    sites: int
    #: The seconds for which they wait all the same, from when the last of them came.
    lull: float
    #: Those that are dialled after a lull, since absent neighbours may hide them.
    other_peers: Sequence[int]


class TlsTransport:
    """A `Transport` between the sites of a study.

    Each site's process publishes a manifest, which is new at every start. The run begins once all
    sites have seen the same ones. Until then a site may come and go. After that, a process with
    another is turned away, unless the run has `min_agents`, which uses wires in place of links.
    """

    def __init__(
        self,
        sites: Sequence[Site],
        rank: int,
        key: Key,
        manifest: object,
        settings: Mapping[str, object],
        timeout: float,
        audit: Audit,
        detector: FailureDetector,
    ) -> None:
        """`settings` is what the sites must have in common. `manifest` is any JSON value."""
        self.rank = rank
        self.size = len(sites)
        self._sites = sites
        self._audit = audit
        self._detector = detector
        settings = {**settings, **_PROTOCOL}
        self._settings: dict[str, Sequence[str]] = {
            name: (digest(value), json.dumps(value)[:_SENT]) for name, value in settings.items()
        }
        self._own_manifest = digest(manifest)
        #: The digest of each site's manifest, from when the run has begun.
        self._manifests: list[str] = []
        self.has_begun = False
        self._bulletins = Bulletins(sites, rank, key, digest(settings))
        self._bulletins.write(MANIFEST, manifest)
        #: Whether this site has given up its links, and whether another is known to have.
        self.uses_wires = self.others_use_wires = False
        #: The most sites that have come, and when the last of them did.
        self._most_come, self._last_came_at = 0, 0.0
        self._endpoint = Endpoint(sites, rank, key, timeout)
        self._streams = Streams(sites, rank, self._endpoint, timeout, self, detector)
        self._dialler = TlsDialler(sites, rank, self._endpoint, self._note_wires)

    # Starting

    def listen(self, address: str) -> None:
        self._endpoint.listen(address)

    def wait_for_sites(self, quorum: Quorum, patience: float, say: Callable[[str], None]) -> None:
        """Wait until the run can begin, and `say` for whom.

        That is when `has_begun` turns true, when the `quorum` has waited long enough for the rest,
        or when a run with `min_agents` is found to be under way.
        """
        deadline = time.monotonic() + patience
        said = ""
        while True:
            with self._streams.changed:
                if self.others_use_wires:
                    return
                self._detector.raise_if_failed()
                manifests = self.manifests()
                absent = self._absent_sites(manifests)
                if not absent:
                    self._manifests = [digest(manifest) for manifest in manifests]
                    self.has_begun = True
                    return
                now, count = time.monotonic(), sum(map(bool, manifests))
                if count > self._most_come:
                    self._most_come, self._last_came_at = count, now
                is_lull = now > min(self._last_came_at + quorum.lull, deadline)
                if is_lull and quorum.sites <= count and quorum.sites < self.size:
                    return
                for peer in quorum.other_peers if is_lull else ():
                    self._streams.keep_open(peer)
                names = ", ".join(self._name_with_hint(peer) for peer in absent)
                if now > deadline:
                    fault = f"{names} did not join within site.wait={patience:g} s"
                    self._detector.declare(Failure(absent[0], fault))
                    continue
                is_quiet = not self._streams.changed.wait(0.3)
            if is_quiet and names != said:
                said = names
                say(f"waiting for {names}")

    def manifests(self) -> list[Any]:
        """Return each site's by rank, with None for a site that has not come."""
        with self._streams.changed:
            return self._bulletins.read(MANIFEST)

    def _note_wires(self, peer: int) -> None:
        """That peer has no more use for its link, so nothing is to be awaited on it."""
        self.others_use_wires = True
        self._streams.links[peer].interrupt()

    def turn_to_wires(self) -> TlsDialler:
        """Close the links for good, but not the port."""
        self.uses_wires = True
        self._streams.close()
        return self._dialler

    def _absent_sites(self, manifests: Sequence[object]) -> list[int]:
        """List the sites without a manifest, or else those that have seen other manifests."""
        if not all(manifests):
            return [site for site, manifest in enumerate(manifests) if not manifest]
        roster = digest(manifests)
        if self._bulletins.read(ROSTER)[self.rank] != roster:
            self._publish(ROSTER, roster)
        return [site for site, seen in enumerate(self._bulletins.read(ROSTER)) if seen != roster]

    def _name_with_hint(self, peer: int) -> str:
        name = self._sites[peer].name
        if peer in self._streams.refused:
            return f"{name} (its port answers, but a certificate is refused)"
        return name

    # The transport

    def exchange_greetings(self, serial: int, greeting: T) -> list[T]:
        topic = GREETINGS[serial % len(GREETINGS)]
        with self._streams.changed:
            self._publish(
                topic, {"serial": serial, "manifest": self._own_manifest, "greeting": greeting}
            )
            while True:
                heard = self._bulletins.read(topic)
                absent = [
                    site
                    for site, said in enumerate(heard)
                    if not said
                    or (said["serial"], said["manifest"]) != (serial, self._manifests[site])
                ]
                if not absent:
                    return [said["greeting"] for said in heard]
                for peer in absent:
                    if self._detector.has_ended(peer):
                        self._detector.fail_for_early_end(peer)
                self._detector.raise_if_failed()
                self._streams.changed.wait(1)

    def open(self, peers: Sequence[int], timeout: float) -> dict[int, TlsLink]:
        """Start to dial, and return. A link holds its messages until it has a stream."""
        for peer in peers:
            self._streams.keep_open(peer)
        return {peer: self._streams.links[peer] for peer in peers}

    def close(self) -> None:
        try:
            self._streams.close()
        finally:
            self._endpoint.close()

    # The handshake, which `Handshake` describes

    def hello(self, peer: int) -> bytes:
        yours = self._manifests[peer] if self._manifests else None
        hello = _Hello(self._settings, self._own_manifest, yours, self.uses_wires)
        return json.dumps(asdict(hello)).encode()

    def admits(self, peer: int, hello: bytes) -> bool:
        theirs = _Hello(**json.loads(hello))
        self._record(peer, "its settings", len(self.hello(peer)))
        if theirs.uses_wires:
            self._note_wires(peer)
        if theirs.uses_wires or self.uses_wires:
            return False
        if self.has_begun and theirs.mine != self._manifests[peer]:
            self._detector.link_closed(peer, "it has started again")
            return False
        # A site that knows of the failure, and has started again, must not hear of it twice.
        if self._detector.failure is not None and self._detector.is_done_with(peer):
            return False
        return theirs.yours in (None, self._own_manifest)

    def opened(self, peer: int, hello: bytes) -> None:
        self._compare_settings(peer, _Hello(**json.loads(hello)).settings)
        self._detector.link_opened(peer, self._streams.links[peer])
        if self._detector.failure is None:
            for bulletin in self._bulletins.all():
                self._pass_on(bulletin, peer)

    def take_bulletin(self, peer: int, bulletin: bytes) -> None:
        if self._detector.failure is not None:
            return
        decoded = Bulletin.decode(bulletin)
        if self._bulletins.accept(decoded):
            for other in self._streams.open_peers():
                if other != peer:
                    self._pass_on(decoded, other)

    def _compare_settings(self, peer: int, theirs: Mapping[str, Sequence[str]]) -> None:
        missing = "", "none"
        for name in {**self._settings, **theirs}:
            our_digest, our_value = self._settings.get(name, missing)
            their_digest, their_value = theirs.get(name, missing)
            if our_digest != their_digest:
                here, there = self._sites[self.rank].name, self._sites[peer].name
                if our_value == their_value:
                    values = f"{here} and {there} have values that part after {_SENT:,} characters"
                else:
                    our_value, their_value = contrast(our_value, their_value)
                    values = f"{here} has {our_value} and {there} has {their_value}"
                self._detector.declare(Failure(None, f"the sites differ in {name}: {values}"))
                return

    # Bulletins

    def _publish(self, topic: str, statement: object) -> None:
        bulletin = self._bulletins.write(topic, statement)
        for peer in self._streams.open_peers():
            self._pass_on(bulletin, peer)

    def _pass_on(self, bulletin: Bulletin, peer: int) -> None:
        data = bulletin.encode()
        form = f"{self._sites[bulletin.author].name}'s {bulletin.topic}"
        if self._record(peer, form, len(data)):
            self._streams.links[peer].send_bulletin(data)

    def _record(self, peer: int, form: str, size: int) -> bool:
        """Write to the audit log, and say whether that worked.

        It may run on a thread that cannot raise to the user, so a failure ends the run instead.
        """
        try:
            self._audit.record([peer], Purpose.SETTINGS, form, size)
        except InputError as error:
            self._detector.declare(Failure.lost(self.rank, str(error)))
            return False
        return True
