"""How often screening warns of honest sites, and how often it finds a fault that was put in."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks import screening_draws as draws
from benchmarks.harness import SETTINGS, table
from benchmarks.screening_draws import FAULTS, SPLITS, DataSet, Draw
from fedcons import notes, spawn
from fedcons.data.formats.frame import read_frame
from fedcons.data.prepare import prepare
from fedcons.data.screening.findings import Cause
from fedcons.data.spelling import quote
from fedcons.errors import InputError
from fedcons.network.exchange import Network
from fedcons.network.opening import open_network
from fedcons.recipe.reading import load_job
from fedcons.recipe.schema import Recipe
from fedcons.training.reading import reading_of, roles_of

SITE_COUNTS = (2, 3, 4, 8)
#: The rules were chosen with other seeds.
SEED = 2
#: The draws for each table, split and number of sites.
REPEATS = 4

Loader = Callable[[Path], list[DataSet]]


class Alarm(NamedTuple):
    """A warning that names a site."""

    agent: int
    column: str
    cause: str


@dataclass
class Trial:
    """One screening of the sites' tables. Those of an honest trial have no fault."""

    data_set: str
    split: str
    alarms: set[Alarm]
    fault: str | None = None
    #: The warnings that the fault calls for.
    wanted: frozenset[Alarm] = frozenset()

    @property
    def is_found(self) -> bool:
        """Whether each site at fault is named with the column, for any cause."""
        named = {(alarm.agent, alarm.column) for alarm in self.alarms}
        return all((alarm.agent, alarm.column) in named for alarm in self.wanted)

    @property
    def has_right_cause(self) -> bool:
        return self.wanted <= self.alarms

    @property
    def blames_the_innocent(self) -> bool:
        return bool({alarm.agent for alarm in self.alarms} - {alarm.agent for alarm in self.wanted})


def _alarms(network: Network, recipe: Recipe, frame: pd.DataFrame) -> set[Alarm]:
    """Prepare this site's table as `train` does, and return the warnings that all sites hear."""
    roles = roles_of(recipe)
    rows = read_frame(frame, "a draw", reading_of(recipe.data, roles))
    heard: list[notes.Note] = []
    with notes.heard_by(lambda note, own: heard.append(note)):
        prepare(network, rows, roles)
    return {
        Alarm(note.agent, note.column, cause.name)
        for note, cause in product(heard, Cause)
        if note.message.endswith(cause.value.format(f"the column {quote(note.column)}"))
    }


def _trials_of(network: Network, recipe: Recipe, data: DataSet, draw: Draw) -> Iterator[Trial]:
    """Screen a draw. For speed, each spoilt feature is one more column of the honest table."""
    own = draw.sites[network.rank]
    spoilt_features = {
        spoilt.fault: spoilt.cells[network.rank]
        for spoilt in draw.faults
        if spoilt.column not in data.outcome_columns
    }
    together = _alarms(network, recipe, own.assign(**spoilt_features))
    honest = {alarm for alarm in together if alarm.column in own}
    yield Trial(data.name, draw.split, honest)

    for spoilt in draw.faults:
        if spoilt.fault in spoilt_features:
            about_it = [alarm for alarm in together if alarm.column == spoilt.fault]
            alarms = {alarm._replace(column=spoilt.column) for alarm in about_it}
        else:
            frame = own.assign(**{spoilt.column: spoilt.cells[network.rank]})
            alarms = _alarms(network, recipe, frame)
        cause = FAULTS[spoilt.fault].cause
        wanted = frozenset(Alarm(site, spoilt.column, cause) for site in spoilt.culprits)
        yield Trial(data.name, draw.split, alarms - honest, spoilt.fault, wanted)


def _agent(load: Loader, folder: Path) -> list[Trial]:
    """Every agent makes the same draws, and screens its own site of each."""
    network = open_network("exponential")
    trials: list[Trial] = []
    for data in load(folder):
        recipe = load_job(["data.file=unread.csv", *data.words]).recipe
        for draw in draws.draw(data, network.size, SEED, REPEATS):
            with contextlib.suppress(InputError):  # such as a draw that has only one class
                trials += _trials_of(network, recipe, data, draw)
    return trials


def run_trials(load: Loader) -> list[Trial]:
    arguments = (load, SETTINGS.data)
    return [trial for count in SITE_COUNTS for trial in spawn(_agent, count, arguments)[0]]


def _share(flags: list[bool]) -> str:
    return f"{np.mean(flags):.0%} of {len(flags):,}" if flags else ""


def _count(flags: list[bool]) -> str:
    return f"{sum(flags):,} of {len(flags):,}"


def report(*groups: list[Trial]) -> None:
    """Print the rates, with a column for each group of trials."""

    def false_alarms(splits: list[str]) -> Iterator[str]:
        for trials in groups:
            chosen = [trial for trial in trials if trial.split in splits]
            yield _count([bool(trial.alarms) for trial in chosen if trial.fault is None])

    def found(faults: list[str]) -> Iterator[str]:
        for trials in groups:
            chosen = [trial for trial in trials if trial.fault in faults]
            yield _share([trial.is_found for trial in chosen])

    rows = [[split, *false_alarms([split])] for split in SPLITS]
    rows.append(["All", *false_alarms([*SPLITS])])
    table("Honest split | False alarms, tuning tables | Other tables", rows)

    rows = [[fault, *found([fault])] for fault in FAULTS]
    rows.append(["All", *found([*FAULTS])])
    table("Fault | Found, tuning tables | Other tables", rows)
    for trials in groups:
        faulty = [trial for trial in trials if trial.fault]
        right = _count([trial.has_right_cause for trial in faulty if trial.is_found])
        wrong = _count([trial.blames_the_innocent for trial in faulty])
        honest = [trial for trial in trials if trial.fault is None]
        alarmed = Counter(trial.data_set for trial in honest if trial.alarms)
        print(f"\nThe false alarms, by table: {dict(alarmed.most_common())}")
        print(f"Of the faults found, {right} got the right cause.")
        print(f"A fault brought a warning on a site without it in {wrong} trials.")


def rates() -> None:
    report(run_trials(draws.tuning_sets), run_trials(draws.other_sets))
