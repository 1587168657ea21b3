"""A recipe's keys and their defaults. docs/recipes.md describes each of them.

Each section of a recipe is a dataclass, so the key `stop.tol` is `recipe.stop.tol`. OmegaConf holds
the values to these annotations. A key that takes several types is `Any`, and checks.py checks it.
"""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

#: Keys and their values, as YAML gives them.
Tree = dict[str, Any]

#: The values of `data.dataset` that are problems with shared constraints, and have no model.
COUPLED = ("coupled_logistic", "coupled_lasso")
#: Those that generate rows, in any number.
GENERATED = ("gaussian", "make_classification")
DATASETS = ("breast_cancer", "diabetes", "digits", "iris", "wine", *GENERATED, *COUPLED)

#: The keys that may differ between the hosts of one run.
_PER_HOST = (
    "data.files",
    "data.file",
    "data.test",
    "data.encoding",
    "data.header",
    "data.decimal",
    "data.min_count",
    "timeout",
    "out",
    "agents",
)


@dataclass
class Data:
    """The `data` section: where the rows come from, how they are read, and each column's role.

    A column is given by its name or by its position.
    """

    files: list[str] | None = None
    file: str | None = None
    dataset: str | None = None
    split: str = "iid"
    target: Any = -1
    positive: list[str] | None = None
    classes: list[str] | None = None
    drop: list[Any] = field(default_factory=list)
    categorical: list[Any] = field(default_factory=list)
    numeric: list[Any] = field(default_factory=list)
    reference: Tree = field(default_factory=dict)
    levels: Tree = field(default_factory=dict)
    missing: str = "mean"
    #: A list of cells, or a mapping from a column to such a list.
    missing_values: Any = None
    sample_weight: Any = None
    time: Any = None
    standardize: bool | None = None
    min_count: int = 1
    #: A file, a list with a file for each agent, or the fraction of rows to hold out.
    test: Any = None
    encoding: str = "cp1252"
    header: bool | None = None
    decimal: str | None = None
    rows: int | None = None
    features: int | None = None


@dataclass
class Model:
    """The `model` section: the loss, terms and penalties, and what to infer from the fit."""

    kind: str = "logistic"
    loss: str = "hinge"
    formula: str | None = None
    exposure: Any = None
    offset: Any = None
    l2: float | None = None
    l1: float = 0.0
    bounds: list[float | None] | None = None
    intercept: bool = True
    #: "balanced", or a mapping from class to weight.
    class_weight: Any = None
    #: A number, or "rows".
    scale: Any = None
    inference: bool = False
    robust: bool = False

    @property
    def loss_name(self) -> str:
        """The loss's name in `models.losses.LOSSES`."""
        return self.loss if self.kind == "svm" else self.kind


@dataclass
class Stop:
    """The `stop` section: when a solve ends. A `tol` of None is the default for the loss."""

    tol: float | None = None
    max_steps: int = 10_000


@dataclass
class Checkpoint:
    """The `checkpoint` section: the intervals between checkpoints. 0 turns an interval off."""

    steps: int = 1000
    seconds: float = 60.0


@dataclass
class CrossValidation:
    """The `cv` section: how a penalty is chosen. Without `folds` there is no cross-validation."""

    #: A number, or "sites".
    folds: Any = None
    penalty: str = "l2"
    values: list[float] | None = None


@dataclass
class Compare:
    """The `compare` section: the runs that `fedcons compare` makes. sweeps.py expands it."""

    #: Each entry is a name, or a mapping with a name and settings.
    optimizers: list[Any] | None = None
    sweep: Tree = field(default_factory=dict)
    tune: bool = False


@dataclass
class Site:
    """The `site` section: a site's own files and limits, which no shared recipe holds."""

    file: str | None = None
    key: str | None = None
    data: str | None = None
    test: str | None = None
    listen: str | None = None
    wait: float = 86_400.0
    min_rows: int = 10
    min_count: int = 3
    max_terms_per_row: float = 0.33
    #: By name or by position. None is all.
    columns: list[Any] | None = None
    allow_unmasked: bool = False
    #: The fingerprint of a study that this site has read.
    approve: str | None = None


@dataclass
class Recipe:
    """All of a run's settings. One that `load_job` returns has been checked.

    `optimizer` stays a mapping, since its keys depend on the optimizer. `Method.of` checks it.
    """

    #: Each site's certificate and address, by its name. It makes the recipe a study.
    sites: Tree | None = None
    site: Site = field(default_factory=Site)
    agents: int | None = None
    #: A name, or a list of edges.
    topology: Any = "ring"
    data: Data = field(default_factory=Data)
    model: Model = field(default_factory=Model)
    optimizer: Tree = field(default_factory=lambda: {"name": "auto"})
    stop: Stop = field(default_factory=Stop)
    cv: CrossValidation = field(default_factory=CrossValidation)
    local_baseline: bool = False
    compare: Compare = field(default_factory=Compare)
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    timeout: float = 60.0
    resume: bool = False
    seed: int = 0
    out: str | None = None

    @property
    def coupled(self) -> bool:
        """Whether the agents have variables of their own under shared constraints, and no model."""
        return self.data.dataset in COUPLED


def dotted(tree: Tree) -> Iterator[tuple[str, Any]]:
    """Yield each key as the command line spells it, such as `stop.tol`, with its value.

    Only sections are opened. A mapping within one, such as `data.levels`, is a single value.
    """
    for name, value in tree.items():
        if isinstance(value, dict):
            for key, item in value.items():
                yield f"{name}.{key}", item
        else:
            yield name, value


def held_out_fraction(data: Data) -> float | None:
    """Return `data.test` if it is a fraction, which all sites share, and not a host's own files."""
    return data.test if isinstance(data.test, float) else None


def common_settings(recipe: Recipe) -> Tree:
    """Return the settings on which all agents must agree, named as an error will show them."""
    settings = {
        key: value
        for key, value in dotted(asdict(recipe))
        if key not in _PER_HOST and not key.startswith(("site.", "sites"))
    }
    if recipe.sites:
        settings["sites"] = list(recipe.sites)  # only the names, since the paths are each host's
    settings["whether data.file is given"] = recipe.data.file is not None
    settings["data.test"] = held_out_fraction(recipe.data)
    return settings
