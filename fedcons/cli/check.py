"""`fedcons check` at one agent: everything but the solve. In a study, it sends nothing."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from fedcons import __version__
from fedcons.cli.status import CONVERGED
from fedcons.data.agreement.columns import agree_on_columns
from fedcons.data.agreement.levels import setting_for
from fedcons.data.agreement.screening import screen
from fedcons.data.cells import read_levels
from fedcons.data.rows import labelled, target_name, with_target
from fedcons.data.schema import Schema
from fedcons.data.spelling import in_order, quote
from fedcons.data.table import Table
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.network.study import OPEN
from fedcons.notes import heard_by
from fedcons.recipe.optimizers import Method
from fedcons.recipe.schema import Recipe
from fedcons.report import console
from fedcons.solving.model_task import ModelTask
from fedcons.solving.solver import Solver
from fedcons.training.context import RunContext
from fedcons.training.run import build_task
from fedcons.training.site import read_site
from fedcons.training.whole_table import roles_of

if TYPE_CHECKING:
    from fedcons.training.joining import Roster


@dataclass
class _Outline:
    """What decides the list, of a site's data."""

    rows: int
    #: A table's columns, or None for arrays.
    columns: Schema | None
    indexed: bool
    target: str
    #: Whether it may have two classes.
    paired: bool
    #: The names of levels and classes, by column.
    sent: dict[str, list[str]]


def _purposes(recipe: Recipe, site: _Outline | None) -> list[Purpose]:
    """Those that `train` may use."""
    of_tables = Purpose.CARDINALITY, Purpose.LEVELS, Purpose.SCREENING, Purpose.FINDINGS
    classifies = site and roles_of(recipe).rule.classifies
    needs: dict[Purpose, object] = dict.fromkeys([Purpose.CONSTRAINTS, Purpose.SOLUTION], not site)
    needs |= dict.fromkeys([Purpose.COLUMNS, Purpose.TARGET, Purpose.MOMENTS], site)
    needs |= dict.fromkeys([Purpose.SPELLINGS, Purpose.DERIVATIVES, Purpose.METRICS], site)
    needs |= dict.fromkeys(of_tables, site and site.columns)
    needs |= {
        Purpose.INDICES: site and site.indexed,
        Purpose.CLASSES: classifies and not recipe.data.positive,
        Purpose.TEST_FILE: site and not isinstance(recipe.data.test, float),
        Purpose.HISTOGRAM: site and site.paired and recipe.data.time is None,
        Purpose.INFERENCE: recipe.model.inference,
        Purpose.FOLDS: recipe.cv.folds,
        Purpose.BASELINE: recipe.local_baseline,
    }
    return [purpose for purpose in Purpose if needs.get(purpose, True)]


def _count_lines(site: _Outline | None) -> list[str]:
    """What a study masks."""
    return [f"its rows: {site.rows:,}"] if site else []


def _open_lines(recipe: Recipe, site: _Outline | None) -> list[str]:
    """Every name in full, however many there are."""
    lines = ["with cv.folds=sites, every site can work out this one's own sums"]
    lines *= recipe.cv.folds == "sites"
    if site:
        columns = site.columns.columns if site.columns else []
        named = {"the numeric columns": [c.name for c in columns if c.levels is None]}
        for name, levels in site.sent.items():
            named[f"the {'classes' if name == site.target else 'levels'} of {quote(name)}"] = levels
        lines += [
            f"{what}: " + ", ".join(f"'{name}'" for name in names)
            for what, names in named.items()
            if names
        ]
    return lines


def _show(heading: str, purposes: list[Purpose], more: list[str]) -> None:
    lines = [*(f"{purpose.label}: {purpose.value}" for purpose in purposes), *more]
    console.say("", heading, *(f"  {line}" for line in lines), always=True)


def run_at_agent(recipe: Recipe, context: RunContext) -> int:
    network, outline = context.network, None
    method = Method.of(recipe.optimizer, recipe.coupled)
    links = [[f"{a} - {b}", f"{1e3 * seconds:.2f} ms"] for a, b, seconds in network.round_trips()]
    console.table(["link", "round trip"], links)
    console.say(f"all agents have fedcons {__version__} and the same recipe")
    task = build_task(network, recipe)
    Solver(task, method, recipe.stop)
    if isinstance(task, ModelTask):
        console.say("all agents agree on the columns")
        site, target = task.prepared, task.prepared.target
        form = site.schema.inputs if site.tabular else None, site.schema.first_index is not None
        outline = _Outline(len(site.shard), *form, target.name, bool(target.event), site.sent)
    neighbours = ", ".join(map(str, network.neighbours))
    heading = f"what leaves agent {network.rank}" + f" (neighbours: {neighbours})" * bool(
        neighbours
    )
    for agent in range(network.size):
        if agent == network.rank:  # each site's list is printed on its own host only
            lines = _count_lines(outline) + _open_lines(recipe, outline)
            _show(heading, _purposes(recipe, outline), lines)
        network.barrier()
    console.say("", "ready to train")
    return CONVERGED


def _outline_alone(recipe: Recipe) -> _Outline:
    """What needs the other sites to be judged, such as a class that this one lacks, is let be."""
    roles, alone, sent = roles_of(recipe), Network(None), {}
    rows = read_site(recipe.data, roles, recipe.seed, 0, 1)[0]
    rows = with_target(rows, name := target_name(rows, roles.target), roles)
    table, classifies = labelled(rows), roles.rule.classifies
    if classifies and not (roles.positive or setting_for(table, name, roles.levels)):
        sent[name] = in_order(read_levels(table, name, True).common(roles.limits.min_count))
    if not isinstance(rows, Table):
        roles.limits.require(len(rows), rows.features.shape[1] + roles.intercept)
        return _Outline(len(rows), None, rows.indexed, name, classifies, sent)
    used = {name, *(rows.name_of(given, key) for key, given in roles.extras.items())}
    roles = replace(roles, categorical=roles.as_levels, reference={})
    agreement, rows = agree_on_columns(alone, rows, used, roles)
    terms = 0 if roles.formula else len(agreement.schema.terms) + roles.intercept
    roles.limits.require(len(rows), terms)
    screen(alone, rows, agreement, roles)
    return _Outline(len(rows), agreement.schema, False, name, classifies, sent | agreement.sent)


def rehearse(recipe: Recipe, roster: "Roster") -> int:
    near = [roster.names[peer] for peer in roster.graph.neighbours[roster.rank]]
    console.table(
        ["site", "address", "certificate's fingerprint"],
        [[s.name, s.address or "dials out", s.certificate.fingerprint] for s in roster.sites],
        left=3,
    )
    with heard_by(
        lambda note, own: console.complain(
            f"warning: {note.message}".replace("agent 0", "this site")
        )
    ):
        outline = _outline_alone(recipe)
    purposes, name = _purposes(recipe, outline), roster.names[roster.rank]
    heading = f"what would leave {name} (neighbours: {', '.join(near)}), encrypted but not masked"
    _show(heading, [p for p in purposes if p in OPEN], _open_lines(recipe, outline))
    heading = "and masked, so that others learn only the total over all sites"
    if len(roster.sites) == 2:
        heading = "and, if both sites set site.allow_unmasked, what the other can work out"
    _show(heading, [p for p in purposes if p not in OPEN], _count_lines(outline))
    if recipe.site.allow_unmasked:
        console.say("", "site.allow_unmasked lets neighbours see this site's own model and Hessian")
    console.say("", "nothing was sent")
    return CONVERGED
