"""Joining a study: from its file and a site's key to open links."""

import os
import sys
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from fedcons import __version__
from fedcons.errors import InputError
from fedcons.network.agreement import digest
from fedcons.network.audit import Audit
from fedcons.network.graph import Graph
from fedcons.network.masks import Masks
from fedcons.network.study import Study, feasible
from fedcons.network.tls.identity import Certificate, Key, Site
from fedcons.network.tls.transport import Mesh
from fedcons.network.transport import report_failure
from fedcons.recipe.reading import read_study
from fedcons.recipe.schema import Recipe, common_settings
from fedcons.recipe.sites import check_sites
from fedcons.report import console


class Member(NamedTuple):
    """A site's place in its study."""

    rank: int
    size: int
    name: str


@dataclass
class Roster:
    """What a site knows before it connects."""

    sites: list[Site]
    rank: int
    key: Key
    graph: Graph

    @classmethod
    def of(cls, recipe: Recipe) -> "Roster":
        listed, key = (recipe.sites or {}).items(), Key.read(str(recipe.site.key))
        sites = [Site(n, Certificate.read(e["certificate"]), e.get("address")) for n, e in listed]
        holders: dict[object, str] = {}
        for site in sites:
            if (
                first := holders.setdefault(site.certificate.key.public_numbers(), site.name)
            ) != site.name:
                raise InputError(f"{first} and {site.name} have the same key; each needs its own")
        if not (own := [at for at, site in enumerate(sites) if key.fits(site.certificate)]):
            raise InputError(
                f"site.key, {recipe.site.key}, fits no certificate in the study's sites"
            )
        names, listens = [s.name for s in sites], [bool(s.address) for s in sites]
        topology = feasible(recipe.topology, names, listens, recipe.seed)
        return cls(sites, own[0], key, Graph(topology, len(sites), recipe.seed))

    @property
    def names(self) -> list[str]:
        return [site.name for site in self.sites]


class Visit:
    """One process's part in a study, from `enter` to `leave`."""

    def __init__(self, recipe: Recipe, roster: Roster, command: str, log: Path | None) -> None:
        settings = {"the version of fedcons": __version__, "the command": command}
        settings |= common_settings(recipe)
        for site in roster.sites:
            settings[f"sites.{site.name}.certificate"] = site.certificate.fingerprint
            settings[f"sites.{site.name}.address"] = site.address or "none"
        self._own, self._roster, self._audit = (
            recipe.site,
            roster,
            Audit(log, roster.names, roster.rank),
        )
        self._mesh = Mesh(
            roster.sites, roster.rank, roster.key, settings, recipe.timeout, self._audit
        )

    def enter(self) -> str:
        """Wait for all sites, and put this process's networks on their links. Names the run."""
        own, roster, masks = self._own, self._roster, Masks()
        card = {"public": masks.public, "allow_unmasked": own.allow_unmasked}
        address, peers = roster.sites[roster.rank].address, roster.graph.neighbours[roster.rank]
        listen = address and (own.listen or address)
        cards = self._mesh.gather(card, peers, listen, own.wait, console.say)
        masks.agree([card["public"] for card in cards])
        names, listens = roster.names, [bool(site.address) for site in roster.sites]
        objectors = [n for n, card in zip(names, cards, strict=True) if not card["allow_unmasked"]]
        hiding = masks if len(names) > 2 else None
        Study.current = Study(self._mesh, names, listens, hiding, objectors, self._audit)
        if hiding is None:
            Study.current.unmask("each of two sites can subtract its own terms from a total")
        return digest(cards)

    def leave(self, failure: BaseException | None = None) -> None:
        report_failure(self._mesh, failure)
        Study.current = None
        self._mesh.close()


def join(
    study: str | os.PathLike[str],
    key: str | os.PathLike[str],
    *,
    listen: str | None = None,
    audit: str | os.PathLike[str] | None = None,
) -> Member:
    """Wait for a study's other sites, and put the optimizers built after this on its links.

    Calling it is this site's consent to its neighbours seeing its model.

    Args:
        study: The study file, which gives the sites, the graph to start on and `timeout`.
        key: This site's private key.
        listen: Where to bind, if that is not the site's address.
        audit: A file in which to list every message that leaves.

    Example::

        site = fedcons.join("study.yaml", key="north.key")
        optimizer = fedcons.optim.PPCM(torch.optim.AdamW(model.parameters()))
    """
    if Study.current is not None:
        raise InputError("this process has joined a study already")
    recipe = read_study(study)
    recipe.site.key, recipe.site.listen, recipe.site.allow_unmasked = os.fspath(key), listen, True
    check_sites(recipe)
    roster = Roster.of(recipe)
    visit = Visit(recipe, roster, "join", None if audit is None else Path(audit))
    try:
        visit.enter()
    except BaseException as error:
        visit.leave(error)
        raise
    # Before Python waits for gRPC's threads, which `atexit` would be too late for.
    threading._register_atexit(lambda: visit.leave(getattr(sys, "last_value", None)))  # type: ignore[attr-defined]  # noqa: SLF001
    return Member(roster.rank, len(roster.sites), roster.names[roster.rank])
