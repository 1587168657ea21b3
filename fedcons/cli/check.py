"""`fedcons check`: everything but the solve, and then a list of what training would send.

Here, ordinary agents try their links and agree on their columns. A site of a study sends nothing at
all, and has check_site.py instead.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fedcons import __version__
from fedcons.cli.status import CONVERGED
from fedcons.data.prepared import Prepared
from fedcons.data.spelling import quote
from fedcons.network.purposes import Purpose
from fedcons.recipe.optimizers import Method
from fedcons.recipe.schema import Recipe
from fedcons.report import console
from fedcons.solving.model_task import ModelTask
from fedcons.solving.solver import Solver
from fedcons.training.context import RunContext
from fedcons.training.reading import roles_of
from fedcons.training.run import build_task


@dataclass
class DataOutline:
    """Those facts about a site's data that decide what it sends. A coupled problem has none."""

    is_table: bool
    #: Whether the features are known by their indices, as in a LIBSVM file.
    indexed: bool
    #: Whether the target may have exactly two classes.
    may_be_binary: bool


def _unused_purposes(recipe: Recipe, outline: DataOutline | None) -> set[Purpose]:
    """Return the purposes for which `train` is sure to send nothing."""
    has_rows = outline is not None
    is_table = outline is not None and outline.is_table
    is_indexed = outline is not None and outline.indexed
    may_be_binary = outline is not None and outline.may_be_binary
    roles = roles_of(recipe)
    classifies = has_rows and roles.rule.classifies
    is_used = {
        Purpose.COMMON_MODEL: False,  # these three are for training loops
        Purpose.MEMBERSHIP: False,
        Purpose.POOLED: False,
        Purpose.CONSTRAINTS: not has_rows,
        Purpose.SOLUTION: not has_rows,
        Purpose.COLUMNS: has_rows,
        Purpose.COUNTS: bool(recipe.sites),
        Purpose.SKETCH: bool(recipe.sites),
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
        Purpose.CLASSES: classifies and not (roles.positive or roles.response),
        Purpose.TEST_FILE: has_rows and not isinstance(recipe.data.test, float),
        Purpose.HISTOGRAM: may_be_binary and recipe.data.time is None,
        Purpose.INFERENCE: recipe.model.inference,
        Purpose.FOLDS: bool(recipe.cv.folds),
        Purpose.BASELINE: recipe.local_baseline,
    }
    return {purpose for purpose, used in is_used.items() if not used}


def purposes_of(recipe: Recipe, outline: DataOutline | None) -> list[Purpose]:
    """Return the purposes for which `train` may send. Any that is not ruled out is listed."""
    unused = _unused_purposes(recipe, outline)
    return [purpose for purpose in Purpose if purpose not in unused]


def name_lines(names_by_heading: Mapping[str, Sequence[str]]) -> list[str]:
    """Return a line for each heading that has names, with every name in full, however many."""
    return [
        f"{heading}: " + ", ".join(f"'{name}'" for name in names)
        for heading, names in names_by_heading.items()
        if names
    ]


def _details(prepared: Prepared) -> list[str]:
    """Return the lines about this agent's rows, and the names that it has sent."""
    columns = prepared.schema.inputs.columns if prepared.tabular else []
    names = {"the numeric columns": [column.name for column in columns if column.levels is None]}
    for column_name, sent in prepared.sent.items():
        kind = "classes" if column_name == prepared.target.name else "levels"
        names[f"the {kind} of {quote(column_name)}"] = sent
    return [f"its rows: {len(prepared.shard):,}", *name_lines(names)]


def show_list(heading: str, purposes: list[Purpose], details: list[str]) -> None:
    lines = [f"{purpose.label}: {purpose.value}" for purpose in purposes] + details
    indented = [f"  {line}" for line in lines]
    console.say("", heading, *indented, always=True)


def _outline_of(prepared: Prepared) -> DataOutline:
    return DataOutline(
        is_table=prepared.tabular,
        indexed=prepared.schema.first_index is not None,
        may_be_binary=bool(prepared.target.event),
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
    outline, details = None, []
    if isinstance(task, ModelTask):
        console.say("all agents agree on the columns")
        outline, details = _outline_of(task.prepared), _details(task.prepared)
    if recipe.cv.folds == "sites":
        details.append("with cv.folds=sites, every site can work out this one's own sums")

    heading = f"what leaves agent {network.rank}"
    if network.neighbours:
        neighbours = ", ".join(map(str, network.neighbours))
        heading += f" (neighbours: {neighbours})"
    # The agents take turns, and each site's list is printed on its own host only.
    for agent in range(network.size):
        if agent == network.rank:
            show_list(heading, purposes_of(recipe, outline), details)
        network.barrier()
    console.say("", "ready to train")
    return CONVERGED
