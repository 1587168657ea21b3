"""What every command starts from at one agent."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from fedcons import notes
from fedcons.network.exchange import Network, open_network
from fedcons.recipe.schema import Recipe, common_settings
from fedcons.report import console
from fedcons.saved import run_folder
from fedcons.saved.run_folder import Seat


@dataclass
class RunContext:
    network: Network
    location: Seat
    warnings: console.Warnings

    def warnings_for(self, folder: Path, writes: bool) -> list[dict[str, object]]:
        """What this host has printed so far, for result.json."""
        at = self.network, folder, self.location.session, self.warnings.own, writes
        return [note._asdict() for note in self.warnings.shared + run_folder.pool_warnings(*at)]


@contextlib.contextmanager
def open_run(recipe: Recipe, location: Seat, writes: bool = True) -> Iterator[RunContext]:
    """Open the links, and refuse what needs no data to refuse."""
    console.set_speaker(location.speaks)
    network = open_network(recipe.topology, recipe.timeout, recipe.seed)
    network.agree(common_settings(recipe))
    with network.together():
        if (
            writes
            and not (recipe.resume or location.renamable)
            and run_folder.holds_run(location.folder)
        ):
            raise run_folder.taken_error(location.folder)
    with notes.heard_by(warnings := console.Warnings(network.rank)):
        yield RunContext(network, location, warnings)
