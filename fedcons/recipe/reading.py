"""From a recipe file and `key=value` words to a checked `Recipe`, and back to a file.

Each source of keys is first read into a tree, which holds only the keys that it gives. The trees
are laid over one another, and the result is given its types and defaults.
"""

import glob
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, is_dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from fedcons.data.formats.decoding import decode
from fedcons.errors import InputError, nearest
from fedcons.recipe import notation
from fedcons.recipe.checks import check
from fedcons.recipe.overrides import FLAT_LIST_KEYS, as_path_argument, assign, overlay, parse_value
from fedcons.recipe.schema import Recipe, Tree, dotted, held_out_fraction
from fedcons.recipe.sites import take_own_files

#: The keys that hold paths, besides each site's certificate.
_PATH_KEYS = (
    "data.files",
    "data.file",
    "data.test",
    "out",
    "site.file",
    "site.key",
    "site.data",
    "site.test",
)
#: What a default run folder has after the recipe's name: a date, a time and perhaps a count.
_TIME_STAMP = re.compile(r"-\d{8}-\d{6}(-\d+)?$")
_FRACTION = re.compile(r"0?\.[0-9]{1,20}")

#: OmegaConf acts on these characters, as in ${key} and ???, so they pass through it as characters
#: from Unicode's private-use area.
_ESCAPES = {ord(character): 0x10FF00 + ord(character) for character in "$?\\"}
_UNESCAPES = {escape: original for original, escape in _ESCAPES.items()}


@dataclass
class Job:
    """What a command line asks for: a checked recipe, and where that recipe came from."""

    recipe: Recipe
    #: What the default run folder is named after.
    name: str
    #: The folder of the run that the recipe was saved by, if it was.
    saved_in: Path | None = None
    #: Whether `out` comes from a study's shared file, and so is not this site's own choice.
    out_is_shared: bool = False


def load_job(words: Sequence[str]) -> Job:
    """Read a command's arguments, which are [RECIPE] [key=value ...].

    The command line overrides a site's own file, which overrides the recipe file.
    """
    path = None
    tree: Tree = {}
    if words and ("=" not in words[0] or os.path.exists(words[0])):
        path = _locate(words[0])
        tree = _tree_from_file(path)
        words = words[1:]

    command_line = _tree_from_words(words)
    site_file = command_line.get("site", {}).get("file")
    if isinstance(site_file, str):
        overlay(tree, _tree_from_file(Path(site_file), is_site_file=True))
    overlay(tree, command_line)

    recipe = _to_recipe(tree)
    if recipe.data.files and recipe.sites is None:  # a shared file must not search a site's disk
        recipe.data.files = _expand_wildcards(recipe.data.files)
    take_own_files(recipe)
    check(recipe)

    job = _job_named_after(path, recipe)
    if recipe.sites and recipe.out and "out" not in command_line:
        recipe.out = _below_current_folder(recipe.out, path)
        job.out_is_shared = True
    return job


def read_study(path: str | os.PathLike[str]) -> Recipe:
    """Read a study's recipe as it is written, without any site's own keys and without checks."""
    return _to_recipe(_tree_from_file(Path(path)))


def recipe_text(recipe: Recipe) -> str:
    """Return YAML that repeats the run from any folder, into a new one.

    A site's own keys and files are left out, as in any recipe that sites share.
    """
    tree = asdict(replace(recipe, out=None, resume=False))
    del tree["site"]
    if recipe.sites:
        tree["data"]["files"] = None
        tree["data"]["test"] = held_out_fraction(recipe.data)
    _change_paths(tree, os.path.abspath)
    return notation.dump(tree)


def shipped_recipes() -> dict[str, Path]:
    """Find the recipes that come with fedcons, by name."""
    package = Path(__file__).parents[1]
    folder = package / "recipes"
    if not folder.is_dir():  # a checkout has them beside the package, and a wheel inside it
        folder = package.parent / "recipes"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def _locate(word: str) -> Path:
    """Find the recipe that a word means: a file, a run's folder, or a shipped recipe's name."""
    candidates = [
        Path(word),
        Path(word, "recipe.yaml"),
        shipped_recipes().get(word.removesuffix(".yaml")),
    ]
    for path in candidates:
        if path is not None and os.path.exists(path) and not path.is_dir():
            return path
    raise InputError(
        f"'{word}' is neither a file nor a shipped recipe; {nearest(word, shipped_recipes())}"
    )


def _job_named_after(path: Path | None, recipe: Recipe) -> Job:
    """Name a job after its recipe file or, if a run saved that file, as that run was named."""
    if path is None:
        return Job(recipe, name="run")
    folder = path.parent
    if path.name == "recipe.yaml" and (folder / "checkpoints").is_dir():
        return Job(recipe, name=_TIME_STAMP.sub("", folder.resolve().name), saved_in=folder)
    return Job(recipe, name=path.stem)


def _below_current_folder(out: str, study: Path | None) -> str:
    """Return a shared file's `out` as a path without links or `..`, if it stays below here."""
    current = Path(os.path.realpath(os.curdir))
    folder = Path(os.path.realpath(out))
    if current not in folder.parents:
        raise InputError(
            f"{study} sets out to {out}, which is not below the current folder; a site may name "
            "any folder itself, with out=FOLDER on its command line"
        )
    return str(folder.relative_to(current))


def _read_yaml(path: Path) -> Tree:
    try:
        with path.open("rb") as file:
            data = file.read(notation.MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot open {path}: {error.strerror}") from None
    if len(data) > notation.MAX_BYTES:
        raise InputError(f"{path} is over the limit of {notation.MAX_BYTES >> 20} MiB for a recipe")
    tree = notation.parse(decode(data, str(path)), str(path))
    if tree is None:
        return {}
    if not isinstance(tree, dict):
        raise InputError(
            f"{path} is not a recipe, which has lines such as `agents: 4`; if it is data, write "
            f"{as_path_argument('data.file', path)}"
        )
    return tree


def _tree_from_file(path: Path, is_site_file: bool = False) -> Tree:
    """Read a recipe, or a site's own file, in which `site.` may be left out of the keys.

    Paths in either are relative to the file.
    """
    tree: Tree = {}
    for key, value in _read_yaml(path).items():
        is_site_key = key.partition(".")[0] == "site"
        if is_site_key and not is_site_file:
            if isinstance(value, dict) and value:
                key = f"{key}.{next(iter(value))}"  # the message names a section's first key
            raise InputError(
                f"{path} has {key}, which is one site's own; give it on that site's command "
                "line, or in its site.file"
            )
        if is_site_file and not is_site_key:
            key = f"site.{key}"
        assign(tree, key, value)

    # Other numbers may be in quotes, so this one may too, unless it does name a file.
    test = tree.get("data", {}).get("test")
    if isinstance(test, str) and _FRACTION.fullmatch(test) and not (path.parent / test).exists():
        tree["data"]["test"] = float(test)
    _change_paths(tree, lambda text: os.path.join(path.parent, _expand_home(text)))
    return tree


def _tree_from_words(words: Sequence[str]) -> Tree:
    tree: Tree = {}
    for word in words:
        if "=" not in word:
            raise InputError(
                f"expected key=value, not '{word}'; put quotes round a value that has spaces"
            )
        key, text = word.split("=", maxsplit=1)
        key = key.strip()
        assign(tree, key, parse_value(key, text))
    _change_paths(tree, _expand_home)
    return tree


def _expand_home(path: str) -> str:
    """Expand a leading ~, and refuse a character that YAML can spell but no path can hold."""
    try:
        is_possible = b"\0" not in os.fsencode(path)
    except UnicodeEncodeError:
        is_possible = False
    if not is_possible:
        raise InputError(f"{path[:80]!a} cannot be a path; remove its odd characters")
    return os.path.expanduser(path)


def _expand_wildcards(files: list[str]) -> list[str]:
    """Replace each name that has a * by the files that it matches, in sorted order.

    One that matches nothing stays, so that the error for a missing file names it.
    """
    expanded = []
    for file in files:
        is_pattern = "*" in file and not os.path.exists(file)
        matches = sorted(glob.glob(file)) if is_pattern else []
        expanded += matches if matches else [file]
    return expanded


def _map_strings(value: object, change: Callable[[str], str]) -> Any:
    """Return a copy of a value in which `change` has been applied to every string and key."""
    if isinstance(value, dict):
        return {change(key): _map_strings(item, change) for key, item in value.items()}
    if isinstance(value, list):
        return [_map_strings(item, change) for item in value]
    return change(value) if isinstance(value, str) else value


def _change_paths(tree: Tree, change: Callable[[str], str]) -> None:
    """Apply `change`, in place, to every path in a tree whose types may not be checked yet."""
    for key in _PATH_KEYS:
        section_name, _, name = key.rpartition(".")
        section = tree.get(section_name, {}) if section_name else tree
        if name in section:
            section[name] = _map_strings(section[name], change)
    sites = tree.get("sites")
    if isinstance(sites, dict):
        for entry in sites.values():
            if isinstance(entry, dict) and isinstance(entry.get("certificate"), str):
                entry["certificate"] = change(entry["certificate"])


@cache
def _typed_defaults() -> DictConfig:
    """Build the schema once, since that takes longer than reading a recipe. Merging copies it."""
    return OmegaConf.structured(Recipe)


def _to_recipe(tree: Tree) -> Recipe:
    """Give a tree's values the types that the schema declares, and fill in the defaults."""
    _check_containers(tree)
    try:
        escaped = _map_strings(tree, _escape)
        merged = OmegaConf.merge(_typed_defaults(), escaped)
    except OmegaConfBaseException as error:
        fault = _unescape(str(error).splitlines()[0])
        raise InputError(f"{error.full_key or 'the recipe'} has the wrong type: {fault}") from None

    recipe = Recipe()
    for key, value in _map_strings(OmegaConf.to_container(merged), _unescape).items():
        is_section = is_dataclass(getattr(recipe, key))
        if is_section:
            value = replace(getattr(recipe, key), **value)
        setattr(recipe, key, value)
    return recipe


def _escape(text: str) -> str:
    return text.translate(_ESCAPES)


def _unescape(text: str) -> str:
    return text.translate(_UNESCAPES)


def _check_containers(tree: Tree) -> None:
    """Refuse misshapen lists and mappings. OmegaConf lets some through, and trips on others."""
    if not isinstance(tree.get("compare", {}).get("sweep", {}), dict):
        raise InputError("compare.sweep must map keys to lists, such as {lr: [0.1, 0.2]}")
    if not isinstance(tree.get("sites"), dict | None):
        raise InputError("sites must map each site's name to its certificate and address")
    for key, value in dotted(tree):
        if key not in FLAT_LIST_KEYS or value is None:
            continue
        items = value if isinstance(value, list) else [value]
        is_nested = any(isinstance(item, list | dict) for item in items)
        # A null bound leaves that side open.
        has_stray_null = None in items and key != "model.bounds"
        if is_nested or has_stray_null:
            raise InputError(f"{key} must be a list of plain values, such as [1, 2]")
