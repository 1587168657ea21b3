"""`fedcons check`: everything but the solve, and then a list of what training would send.

It has two forms. Ordinary agents try their links and agree on their columns, in `run_at_agent`. A
site of a study sends nothing at all, and judges its own file alone, in `check_offline`.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from fedcons import __version__
from fedcons.cli.status import CONVERGED
from fedcons.data.agreement.columns import agree_on_columns
from fedcons.data.agreement.levels import setting_for
from fedcons.data.agreement.screening import screen
from fedcons.data.cells import read_levels
from fedcons.data.prepared import Prepared
from fedcons.data.roles import Roles
from fedcons.data.rows import target_name, target_table, with_target
from fedcons.data.schema import Schema
from fedcons.data.spelling import in_order, quote
from fedcons.data.table import Rows, Table
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.network.study import OPEN
from fedcons.notes import Note, heard_by
from fedcons.recipe.optimizers import Method
from fedcons.recipe.schema import Recipe
from fedcons.report import console
from fedcons.solving.model_task import ModelTask
from fedcons.solving.solver import Solver
from fedcons.training.context import RunContext
from fedcons.training.reading import roles_of
from fedcons.training.run import build_task
from fedcons.training.site import read_site

if TYPE_CHECKING:
    from fedcons.training.joining import Roster


@dataclass
class _DataOutline:
    """Those facts about a site's data that decide what it sends. A coupled problem has none."""

    rows: int
    #: A table's columns, or None for arrays.
    columns: Schema | None
    #: Whether the features are known by their indices, as in a LIBSVM file.
    indexed: bool
    target: str
    #: Whether the target may have exactly two classes.
    may_be_binary: bool
    #: The names of levels and classes that the site sends, by column.
    sent_names: dict[str, list[str]]


def _unused_purposes(recipe: Recipe, outline: _DataOutline | None) -> set[Purpose]:
    """Return the purposes for which `train` is sure to send nothing."""
    has_rows = outline is not None
    is_table = outline is not None and outline.columns is not None
    is_indexed = outline is not None and outline.indexed
    may_be_binary = outline is not None and outline.may_be_binary
    classifies = has_rows and roles_of(recipe).rule.classifies
    is_used = {
        Purpose.CONSTRAINTS: not has_rows,
        Purpose.SOLUTION: not has_rows,
        Purpose.COLUMNS: has_rows,
        Purpose.TARGET: has_rows,
        Purpose.MOMENTS: has_rows,
        Purpose.SPELLINGS: has_rows,
        Purpose.DERIVATIVES: has_rows,
        Purpose.METRICS: has_rows,
        Purpose.CARDINALITY: is_table,
        Purpose.LEVELS: is_table,
        Purpose.SCREENING: is_table,
        Purpose.FINDINGS: is_table,
        Purpose.INDICES: is_indexed,
        Purpose.CLASSES: classifies and not recipe.data.positive,
        Purpose.TEST_FILE: has_rows and not isinstance(recipe.data.test, float),
        Purpose.HISTOGRAM: may_be_binary and recipe.data.time is None,
        Purpose.INFERENCE: recipe.model.inference,
        Purpose.FOLDS: bool(recipe.cv.folds),
        Purpose.BASELINE: recipe.local_baseline,
    }
    return {purpose for purpose, used in is_used.items() if not used}


def _purposes(recipe: Recipe, outline: _DataOutline | None) -> list[Purpose]:
    """Return the purposes for which `train` may send. Any that is not ruled out is listed."""
    unused = _unused_purposes(recipe, outline)
    return [purpose for purpose in Purpose if purpose not in unused]


def _count_lines(outline: _DataOutline | None) -> list[str]:
    """Return the lines about the site's counts, which a study masks."""
    return [] if outline is None else [f"its rows: {outline.rows:,}"]


def _open_lines(recipe: Recipe, outline: _DataOutline | None) -> list[str]:
    """Return the lines about what no mask hides, with every name in full, however many."""
    lines = []
    if recipe.cv.folds == "sites":
        lines.append("with cv.folds=sites, every site can work out this one's own sums")
    if outline is None:
        return lines

    columns = outline.columns.columns if outline.columns else []
    groups = {"the numeric columns": [column.name for column in columns if column.levels is None]}
    for column_name, names in outline.sent_names.items():
        kind = "classes" if column_name == outline.target else "levels"
        groups[f"the {kind} of {quote(column_name)}"] = names
    for heading, names in groups.items():
        if names:
            quoted = ", ".join(f"'{name}'" for name in names)
            lines.append(f"{heading}: {quoted}")
    return lines


def _show_list(heading: str, purposes: list[Purpose], details: list[str]) -> None:
    lines = [f"{purpose.label}: {purpose.value}" for purpose in purposes] + details
    indented = [f"  {line}" for line in lines]
    console.say("", heading, *indented, always=True)


def _outline_of(prepared: Prepared) -> _DataOutline:
    return _DataOutline(
        rows=len(prepared.shard),
        columns=prepared.schema.inputs if prepared.tabular else None,
        indexed=prepared.schema.first_index is not None,
        target=prepared.target.name,
        may_be_binary=bool(prepared.target.event),
        sent_names=prepared.sent,
    )


def run_at_agent(recipe: Recipe, context: RunContext) -> int:
    """Try the links, the files and the optimizer with the other agents. Return the exit status."""
    network = context.network
    method = Method.from_section(recipe.optimizer, recipe.coupled)
    links = [
        [f"{agent} - {peer}", f"{1e3 * seconds:.2f} ms"]
        for agent, peer, seconds in network.round_trips()
    ]
    console.table(["link", "round trip"], links)
    console.say(f"all agents have fedcons {__version__} and the same recipe")

    task = build_task(network, recipe)
    Solver(task, method, recipe.stop)  # building the optimizer checks its arguments
    outline = None
    if isinstance(task, ModelTask):
        console.say("all agents agree on the columns")
        outline = _outline_of(task.prepared)

    heading = f"what leaves agent {network.rank}"
    if network.neighbours:
        neighbours = ", ".join(map(str, network.neighbours))
        heading += f" (neighbours: {neighbours})"
    # The agents take turns, and each site's list is printed on its own host only.
    for agent in range(network.size):
        if agent == network.rank:
            details = _count_lines(outline) + _open_lines(recipe, outline)
            _show_list(heading, _purposes(recipe, outline), details)
        network.barrier()
    console.say("", "ready to train")
    return CONVERGED


def _class_names_sent(rows: Rows, target: str, roles: Roles) -> dict[str, list[str]]:
    """Return the site's class names under the target's, unless the recipe spares it sending any."""
    table = target_table(rows)
    if not roles.rule.classifies or roles.positive or setting_for(table, target, roles.levels):
        return {}
    labels = read_levels(table, target, labels=True)
    return {target: in_order(labels.common(roles.limits.min_count))}


def _outline_alone(recipe: Recipe) -> _DataOutline:
    """Read and check a site's data without the other sites.

    What needs them to be judged, such as a class that this site lacks, is let be.
    """
    roles = roles_of(recipe)
    rows = read_site(recipe.data, roles, recipe.seed, agent=0, agents=1).training
    target = target_name(rows, roles.target)
    rows = with_target(rows, target, roles)
    sent_names = _class_names_sent(rows, target, roles)
    n_intercepts = 1 if roles.intercept else 0

    if isinstance(rows, Table):
        alone = Network(None)
        extras = {rows.name_of(given, key) for key, given in roles.extras.items()}
        # A reference level may be one that only other sites have.
        roles = replace(roles, categorical=roles.as_levels, reference={})
        agreement, rows = agree_on_columns(alone, rows, {target, *extras}, roles)
        n_terms = 0 if roles.formula else len(agreement.schema.terms) + n_intercepts
        roles.limits.require(len(rows), n_terms)
        screen(alone, rows, agreement, roles)
        sent_names |= agreement.sent
        columns = agreement.schema
        indexed = False
    else:
        roles.limits.require(len(rows), rows.features.shape[1] + n_intercepts)
        columns = None
        indexed = rows.is_libsvm

    return _DataOutline(
        rows=len(rows),
        columns=columns,
        indexed=indexed,
        target=target,
        may_be_binary=roles.rule.classifies,
        sent_names=sent_names,
    )


def _warn_as_this_site(note: Note, own: bool) -> None:
    """Print a warning. On its own a site is agent 0, which need not be its number in the study."""
    console.complain(f"warning: {note.message}".replace("agent 0", "this site"))


def check_offline(recipe: Recipe, roster: "Roster") -> int:
    """Check one site of a study without sending anything, and return the exit status."""
    sites = [
        [site.name, site.address or "dials out", site.certificate.fingerprint]
        for site in roster.sites
    ]
    console.table(["site", "address", "certificate's fingerprint"], sites, left=3)
    with heard_by(_warn_as_this_site):
        outline = _outline_alone(recipe)
    purposes = _purposes(recipe, outline)

    name = roster.names[roster.rank]
    neighbours = ", ".join(roster.names[peer] for peer in roster.graph.neighbours[roster.rank])
    heading = f"what would leave {name} (neighbours: {neighbours}), encrypted but not masked"
    unmasked = [purpose for purpose in purposes if purpose in OPEN]
    _show_list(heading, unmasked, _open_lines(recipe, outline))

    if len(roster.sites) == 2:
        heading = "and, if both sites set site.allow_unmasked, what the other can work out"
    else:
        heading = "and masked, so that others learn only the total over all sites"
    masked = [purpose for purpose in purposes if purpose not in OPEN]
    _show_list(heading, masked, _count_lines(outline))

    if recipe.site.allow_unmasked:
        console.say("", "site.allow_unmasked lets neighbours see this site's own model and Hessian")
    console.say("", "nothing was sent")
    return CONVERGED
