"""Joining a study: from its file and a site's key to open links."""

import contextlib
import hashlib
import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from fedcons import __version__
from fedcons.errors import AgentLostError, InputError
from fedcons.network import host
from fedcons.network.agreement import digest
from fedcons.network.audit import Audit
from fedcons.network.graph import Graph
from fedcons.network.links import Links
from fedcons.network.liveness.detector import FailureDetector
from fedcons.network.liveness.ending import before_threads_end
from fedcons.network.masking.masks import Masks
from fedcons.network.membership.joining import leave_run
from fedcons.network.membership.terms import start_patience
from fedcons.network.membership.wires import Dialler
from fedcons.network.study import FEWEST_MASKED, TOO_FEW_TO_MASK, Study, feasible
from fedcons.network.tls.identity import Certificate, Key, Site
from fedcons.network.tls.transport import Quorum, TlsTransport
from fedcons.recipe.reading import read_study
from fedcons.recipe.schema import Recipe, common_settings
from fedcons.recipe.sites import check_sites
from fedcons.report import console
from fedcons.site_names import use_site_names

#: A setting of more characters than this is compared by its hash under `min_agents`.
_LONGEST_SETTING = 200


class Member(NamedTuple):
    """A site's place in its study, which `join` returns."""

    rank: int
    size: int
    name: str


@dataclass
class Roster:
    """What a site knows of its study before it connects: the sites, which it is, and the graph."""

    sites: list[Site]
    rank: int
    key: Key
    graph: Graph

    @classmethod
    def of(cls, recipe: Recipe) -> "Roster":
        """Read the recipe's certificates and key. The key says which site this is."""
        key = Key.read(str(recipe.site.key))
        sites = [
            Site(name, Certificate.read(entry["certificate"]), entry.get("address"))
            for name, entry in (recipe.sites or {}).items()
        ]
        _require_different_keys(sites)
        own = [rank for rank, site in enumerate(sites) if key.fits(site.certificate)]
        if not own:
            raise InputError(
                f"site.key, {recipe.site.key}, fits no certificate in the study's sites"
            )
        names = [site.name for site in sites]
        listens = [bool(site.address) for site in sites]
        topology = feasible(recipe.topology, names, listens, recipe.seed)
        return cls(sites, own[0], key, Graph(topology, len(sites), recipe.seed))

    @property
    def names(self) -> list[str]:
        return [site.name for site in self.sites]

    def listening_address(self) -> str | None:
        """Return where this site listens by default, or None if it only dials out.

        Debian resolves a host's own name to 127.0.1.1, while other hosts reach it by that name.
        Such a site takes every interface, unless all the sites' addresses are on this host.
        """
        address = self.sites[self.rank].address
        if address is None or not host.is_host_name(host.name_in(address)):
            return address
        if _is_loopback(address) and not all(_is_loopback(site.address) for site in self.sites):
            return f"[::]:{address.rpartition(':')[2]}"  # to gRPC, that is IPv4 too
        return address


def _is_loopback(address: str | None) -> bool:
    return address is not None and host.loopback_address_of(host.name_in(address)) is not None


def _study_settings(recipe: Recipe, roster: Roster) -> dict[str, object]:
    """Return all that the study file settles, by the names that an error uses."""
    settings = common_settings(recipe)
    for site in roster.sites:
        settings[f"sites.{site.name}.certificate"] = site.certificate.fingerprint
        settings[f"sites.{site.name}.address"] = site.address or "none"
    return settings


def study_fingerprint(recipe: Recipe, roster: Roster) -> str:
    """Hash the sites, their certificates and the recipe, so that people can compare them all.

    It has 128 bits, since an author who wanted two studies with one fingerprint could vary both.
    """
    settings = _study_settings(recipe, roster)
    del settings["resume"]
    digits = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()
    return "-".join(digits[start : start + 4] for start in range(0, 32, 4))


def _briefly(setting: object) -> object:
    """Every wire begins with the settings, so a long one goes as its hash."""
    return setting if len(json.dumps(setting)) <= _LONGEST_SETTING else digest(setting)


def _require_different_keys(sites: list[Site]) -> None:
    holders: dict[object, str] = {}
    for site in sites:
        holder = holders.setdefault(site.certificate.key.public_numbers(), site.name)
        if holder != site.name:
            raise InputError(f"{holder} and {site.name} have the same key; each needs its own")


class StudyConnection:
    """One process's part in a study. Between `open` and `close`, its networks use these links."""

    def __init__(self, recipe: Recipe, roster: Roster, command: str, log: Path | None) -> None:
        """The sites must run the same `command`. `log` is where to keep the audit log."""
        self._recipe = recipe
        self._roster = roster
        self._command = command
        self._audit = Audit(log, roster.names, roster.rank)
        self._masks = Masks()
        manifest = {
            "public": self._masks.public,
            "allow_unmasked": recipe.site.allow_unmasked,
            "min_count": recipe.site.min_count,
        }

        settings: dict[str, object] = {
            "the version of fedcons": __version__,
            "the command": command,
        }
        settings |= _study_settings(recipe, roster)
        #: This file stays if a run with `min_agents` ends badly here. The next process then knows
        #: that it is a return, and need not wait for days for sites that have finished.
        self._marker = Path(f"{recipe.site.key}.{digest(settings)[:8]}.running").absolute()

        self._detector = FailureDetector(roster.rank, recipe.timeout)
        self._detector.counts_silence = False
        self._transport = TlsTransport(
            sites=roster.sites,
            rank=roster.rank,
            key=roster.key,
            manifest=manifest,
            settings=settings,
            timeout=recipe.timeout,
            audit=self._audit,
            detector=self._detector,
        )
        self._links = Links(self._transport, self._detector)
        self._study = Study(
            links=self._links,
            timeout=recipe.timeout,
            sites=roster.sites,
            key=roster.key,
            masks=self._masks if len(roster.sites) >= FEWEST_MASKED else None,
            exceptions=[],
            objectors=[],
            min_count=recipe.site.min_count,
            audit=self._audit,
            settings={name: _briefly(value) for name, value in settings.items()},
            give_up_links=self._give_up_links,
            topology=recipe.topology,
            wait_for_sites=self._wait_for_sites,
        )
        if command == "join":
            self._study.consent = "join(..., allow_unmasked=True)"

    def open(self) -> str:
        """Wait for the sites. Returns a name for this run, which they share if all have come."""
        recipe, roster, study = self._recipe, self._roster, self._study
        console.say(f"the study's fingerprint is {study_fingerprint(recipe, roster)}")
        if address := roster.listening_address():
            self._transport.listen(recipe.site.listen or address)
        self._links.connect(roster.graph.neighbours[roster.rank], recipe.timeout)
        # Only what a script does next shows whether it needs every site.
        self._wait_for_sites(FEWEST_MASKED if self._command == "join" else len(roster.sites))
        Study.current = study
        if study.masks is None:
            study.unmask(TOO_FEW_TO_MASK, "Make it a study of three sites or more")
        return digest(self._transport.manifests())

    def _wait_for_sites(self, fewest: int) -> None:
        """Wait until so many have come, and over half of all. Then take up their terms."""
        transport, study, names = self._transport, self._study, self._roster.names
        if transport.has_begun or study.uses_wires:
            return
        fewest = max(fewest, len(names) // 2 + 1)
        self._wait_for_quorum(fewest)
        # A site that comes back hears of the others' consent when it meets them.
        known = {n: terms for n, terms in zip(names, transport.manifests(), strict=True) if terms}
        study.objectors[:] = [name for name, terms in known.items() if not terms["allow_unmasked"]]
        study.min_count = max(terms["min_count"] for terms in known.values())
        study.expected = len(known) if len(known) >= fewest else None
        if transport.has_begun:
            self._detector.counts_silence = True
            self._masks.agree([terms["public"] for terms in known.values()])
        elif transport.others_use_wires:
            study.turn_to_wires()

    def _wait_for_quorum(self, fewest: int) -> None:
        recipe, roster = self._recipe, self._roster
        may_dial_any = isinstance(recipe.topology, str) and fewest < len(roster.sites)
        others = [rank for rank in range(len(roster.sites)) if may_dial_any and rank != roster.rank]
        quorum = Quorum(fewest, start_patience(recipe.timeout), others)
        is_back = self._marker.exists()
        try:
            patience = quorum.lull if is_back else recipe.site.wait
            self._transport.wait_for_sites(quorum, patience, console.say)
        except AgentLostError as error:
            if not is_back:
                raise
            raise AgentLostError(
                "this site found no run to come back to. The others have finished, or are out of "
                f"reach. To wait for a new run, delete {self._marker}",
                error.agent,
            ) from None

    def _give_up_links(self) -> Dialler:
        with contextlib.suppress(OSError):
            self._marker.touch()
        if self._transport.has_begun and not self._transport.uses_wires:
            self._links.flush()
        self._detector.stop()
        return self._transport.turn_to_wires()

    def close(self, error: BaseException | None = None) -> None:
        """Leave the study. `error` is what ended this site, if anything did."""
        Study.current = None
        if self._transport.uses_wires:
            leave_run(error)
            if error is None:
                with contextlib.suppress(OSError):
                    self._marker.unlink()
            self._links.close_in_silence()
        elif self._transport.has_begun or self._detector.failure is not None:
            self._links.close(error)
        else:  # the others go on waiting, since this site may start again
            self._links.close_in_silence()


def join(
    study: str | os.PathLike[str],
    key: str | os.PathLike[str],
    *,
    listen: str | None = None,
    audit: str | os.PathLike[str] | None = None,
    allow_unmasked: bool = False,
) -> Member:
    """Wait for a study's other sites, and put the optimizers built after this on its links.

    It does not wait long for the last few of many sites. An optimizer that needs them does.

    With three or more sites, an optimizer that mixes with all masks its sums. Whatever masks
    cannot cover raises `InputError` before it is sent.

    Args:
        study: The study file, which gives the sites, the graph to start on and `timeout`.
        key: This site's private key.
        listen: Where to bind, if that is not the site's address.
        audit: A file in which to list every message that leaves.
        allow_unmasked: This site's consent to what masks cannot cover, such as a study of two
            sites, or showing its model to its neighbours. It counts only if every site gives it.

    Example::

        site = fedcons.join("study.yaml", key="north.key")
        optimizer = fedcons.optim.PPCM(torch.optim.AdamW(model.parameters()))
    """
    if Study.current is not None:
        raise InputError("this process has joined a study already")
    if not isinstance(allow_unmasked, bool):  # a text such as "false" would count as consent
        raise InputError(f"allow_unmasked must be True or False, not {allow_unmasked!r}")
    recipe = read_study(study)
    recipe.site.key = os.fspath(key)
    recipe.site.listen = listen
    recipe.site.allow_unmasked = allow_unmasked
    if allow_unmasked:  # otherwise an estimator counts the rows behind its totals, as `train` does
        recipe.site.min_count = 1
    check_sites(recipe)
    roster = Roster.of(recipe)
    connection = StudyConnection(recipe, roster, "join", None if audit is None else Path(audit))
    use_site_names(roster.names)
    try:
        connection.open()
    except BaseException as error:
        connection.close(error)
        use_site_names([])
        raise
    before_threads_end(connection.close)  # gRPC's threads last until then
    return Member(roster.rank, len(roster.sites), roster.names[roster.rank])
