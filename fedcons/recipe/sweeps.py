"""The runs of a comparison: a recipe's list of optimizers, multiplied by its sweep.

An "entry" here is one item of `compare.optimizers`, as a mapping. It has the optimizer's `name`,
and perhaps a `label`, the optimizer's arguments, and any of `_RUN_SETTINGS`.
"""

import itertools
from collections.abc import Collection, Iterator
from dataclasses import replace

from fedcons.errors import InputError
from fedcons.recipe.optimizers import Method, arguments_of
from fedcons.recipe.schema import Compare, Recipe, Stop, Tree

MAX_RUNS = 200
#: WAGM takes every step that it is given, which would squeeze the other curves against the axis.
_WAGM_STEPS = 1000
#: What a run may set besides its optimizer's arguments.
_RUN_SETTINGS = ("topology", "tol", "max_steps")
#: A label names a run's folder, so it must differ from what else the comparison's folder holds.
_RESERVED_LABELS = ("", "compare.json", "compare.png", "recipe.yaml", "checkpoints")
_MAX_LABEL_BYTES = 200


def runs_of(recipe: Recipe) -> dict[str, Recipe]:
    """Return, for each run's label, the recipe that trains that run alone."""
    sweep = _without_sections(recipe.compare.sweep)
    entries = _entries(recipe)
    _check_sweep(sweep, entries)

    runs: dict[str, Recipe] = {}
    for entry in entries:
        name = str(entry.get("label", entry["name"]))
        for swept in _combinations(sweep, entry):
            label = name + "".join(f"-{key}={value}" for key, value in swept.items())
            _check_label(label, taken=runs)
            if len(runs) == MAX_RUNS:
                raise InputError(f"the comparison is over the limit of {MAX_RUNS} runs")
            runs[label] = _recipe_for(entry | swept, recipe)
    return runs


def _without_sections(settings: Tree) -> Tree:
    """Shorten keys such as `optimizer.lr` and `stop.tol`, which may be written either way."""
    return {
        key.removeprefix("optimizer.").removeprefix("stop."): value
        for key, value in settings.items()
    }


def _default_optimizers(recipe: Recipe) -> list[str | Tree]:
    if recipe.data.dataset == "coupled_lasso":
        return ["dpmm"]
    if recipe.coupled:
        return ["dpmm", "tracking_admm"]
    wagm: str | Tree = "wagm"
    if recipe.stop.max_steps == Stop().max_steps and recipe.optimizer.get("name") != "wagm":
        wagm = {"name": "wagm", "max_steps": _WAGM_STEPS}
    return ["ppcm", wagm, "extend_music", "dpmm"]


def _entries(recipe: Recipe) -> list[Tree]:
    """List the entries. The bare name of the recipe's own optimizer brings its arguments along."""
    entries = []
    for given in recipe.compare.optimizers or _default_optimizers(recipe):
        if isinstance(given, dict):
            if "name" not in given:
                raise InputError("each entry of compare.optimizers is a name, or has the key name")
            entries.append(_without_sections(given))
        elif given == recipe.optimizer.get("name"):
            entries.append(recipe.optimizer)
        else:
            entries.append({"name": given})
    return entries


def _settings_taken_by(entry: Tree) -> set[str]:
    return {*_RUN_SETTINGS, *arguments_of(entry["name"])}


def _check_sweep(sweep: Tree, entries: list[Tree]) -> None:
    taken_by_any = set()
    for entry in entries:
        taken_by_any |= _settings_taken_by(entry)
    for key, values in sweep.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"compare.sweep.{key} must be a list of values")
        if key not in taken_by_any:
            raise InputError(f"compare.sweep has '{key}', which none of the optimizers takes")


def _combinations(sweep: Tree, entry: Tree) -> Iterator[Tree]:
    """Yield each combination of the swept settings that an entry takes and does not fix itself."""
    taken = _settings_taken_by(entry)
    keys = [key for key in sweep if key in taken and key not in entry]
    for values in itertools.product(*(sweep[key] for key in keys)):
        yield dict(zip(keys, values, strict=True))


def _check_label(label: str, taken: Collection[str]) -> None:
    if (
        label in _RESERVED_LABELS
        or label.startswith(".")
        or "/" in label
        or "\\" in label
        or not label.isprintable()
        or len(label.encode()) > _MAX_LABEL_BYTES
    ):
        raise InputError(f"the label '{label}' cannot name a folder; choose another")
    # Some file systems take no notice of case.
    if label.casefold() in map(str.casefold, taken):
        raise InputError(f"two runs have the label '{label}'; give each its own label")


def _recipe_for(entry: Tree, base: Recipe) -> Recipe:
    """Return `base` with the entry's optimizer and settings, and no comparison of its own."""
    max_steps = entry.get("max_steps", base.stop.max_steps)
    if type(max_steps) is not int or max_steps < 1:
        raise InputError(f"max_steps must be a whole number of at least 1, not {max_steps}")
    optimizer = {key: value for key, value in entry.items() if key not in (*_RUN_SETTINGS, "label")}
    Method.from_section(optimizer, base.coupled)  # to refuse a mistake before any run starts
    return replace(
        base,
        topology=entry.get("topology", base.topology),
        optimizer=optimizer,
        stop=Stop(entry.get("tol", base.stop.tol), max_steps),
        compare=Compare(),
    )
