"""Setting a recipe's keys by their dotted names, from a file or from the command line.

`parse_value` reads the text after a key's `=`, `assign` puts a value into a tree of keys, and
`overlay` lays one such tree over another. `as_argument` spells a key and a value for a hint.
"""

import os
import re
import shlex
from dataclasses import asdict

from fedcons.errors import InputError, nearest
from fedcons.recipe import notation
from fedcons.recipe.schema import Recipe, Tree, dotted

DEFAULTS = asdict(Recipe())
_ALL_KEYS = [key for key, _ in dotted(DEFAULTS)]

#: The keys that hold a path or other free text.
_TEXT_KEYS = (
    "data.file",
    "data.split",
    "data.decimal",
    "data.encoding",
    "model.formula",
    "out",
    "site.file",
    "site.key",
    "site.data",
    "site.test",
    "site.listen",
)
#: The keys that hold one column's name or position, and those that hold a list of such.
_COLUMN_KEYS = ("data.target", "data.sample_weight", "data.time", "model.exposure", "model.offset")
_COLUMN_LIST_KEYS = ("data.drop", "data.categorical", "data.numeric", "site.columns")
#: The keys that list the user's own words: files, cells or columns.
_WORD_LIST_KEYS = (
    "data.files",
    "data.positive",
    "data.classes",
    *_COLUMN_LIST_KEYS,
)
#: The keys that hold a list, for which a single value may stand.
_LIST_KEYS = (*_WORD_LIST_KEYS, "compare.optimizers", "cv.values")
#: The keys whose lists may hold no lists or mappings.
FLAT_LIST_KEYS = (*_WORD_LIST_KEYS, "cv.values", "model.bounds")
#: The keys that map each column to something.
_BY_COLUMN_KEYS = ("data.reference", "data.levels")
#: This one holds either a list of cells, or a mapping from a column to such a list.
_MISSING_KEY = "data.missing_values"
#: The keys that hold a mapping, and may be set an entry at a time: `data.reference.sex=F`.
_MAPPING_KEYS = ("compare.sweep", "model.class_weight", _MISSING_KEY, *_BY_COLUMN_KEYS)
#: The keys whose values on the command line need not be valid YAML.
_LENIENT_KEYS = (*_TEXT_KEYS, *_COLUMN_KEYS, *_WORD_LIST_KEYS, "data.test")

#: The keys of the `data` section that say where the rows come from. A recipe has just one.
_DATA_SOURCES = ("files", "file", "dataset")
#: Stands for the value of text that is not valid YAML.
_NOT_YAML = object()
#: Text in which no character is special, either to YAML or to a shell.
_PLAIN_TEXT = re.compile(r"(\w|\.*/)[\w./-]{0,1000}", re.ASCII)


def parse_value(key: str, text: str) -> object:
    """Read the text of `key=text` on the command line.

    It is YAML, except that names and paths need no quotes, whatever they hold, and that a list
    needs no brackets.
    """
    if key == _MISSING_KEY or key.startswith(f"{_MISSING_KEY}."):
        return _parse_missing_values(key, text)
    if key.startswith("data.reference."):
        key = "data.target"  # a level is written as a column's name is
    elif key.startswith("data.levels."):
        key = "data.classes"  # and a list of levels as a list of classes is

    try:
        value = notation.parse(text, key)
    except InputError:
        if key not in _LENIENT_KEYS:
            raise
        value = _NOT_YAML
    if value is None and text.strip() in ("", "null", "~"):
        return None
    is_quoted = isinstance(value, str) and text[0] in "'\""

    if key == "model.formula":
        # A formula may only begin with a quote, which is then a part of it.
        return value if is_quoted and text[0] == text[-1] else text
    if key in _TEXT_KEYS:
        return value if is_quoted else text
    if key in _COLUMN_KEYS:
        is_position = type(value) is int
        return value if is_quoted or is_position else text
    if key == "data.test":
        is_list_or_number = isinstance(value, list | float | int)
        return value if is_quoted or is_list_or_number else text
    if key in _LIST_KEYS and not _is_list_for(key, value):
        return [value] if is_quoted else _split_list(text)
    return value


def _parse_missing_values(key: str, text: str) -> object:
    """Read the mapping of data.missing_values, or a list of cells in any of its short forms."""
    if text.strip() in ("", "null", "~"):
        return None
    if key == _MISSING_KEY and text.lstrip().startswith("{"):
        return notation.parse(text, key)
    if "'" in text or '"' in text:
        return parse_value("data.classes", text)
    # These keep their spelling, since null and ~ may be among them.
    words = text.removeprefix("[").removesuffix("]").split(",")
    return [word.strip() for word in words]


def _is_list_for(key: str, value: object) -> bool:
    """Whether YAML gave a list that the key can hold.

    In a list of the user's words, a list or a mapping is a word that YAML has misread.
    """
    if not isinstance(value, list):
        return False
    is_nested = any(isinstance(item, list | dict) for item in value)
    return not (is_nested and key in _WORD_LIST_KEYS)


def _split_list(text: str) -> list[object]:
    """Split text at its commas, within any brackets, and read each item as a column's name is."""
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    return [parse_value("data.target", item.strip()) for item in text.split(",")]


def as_argument(key: str, text: str) -> str:
    """Return `key=text` so that it can be pasted into a shell, and sets the key to just that text.

    The text may come from another site. For a key that holds a list, it becomes the one item.
    """
    # YAML reads 1.50 as 1.5, and true as True, so those need quotes too.
    if _PLAIN_TEXT.fullmatch(text) and str(notation.parse(text, key)) == text:
        spelt = text
    else:
        spelt = '"' + "".join(map(_in_double_quotes, text)) + '"'
    return shlex.quote(f"{key}=[{spelt}]" if key in _LIST_KEYS else f"{key}={spelt}")


def _in_double_quotes(character: str) -> str:
    """Spell a character for YAML, leaving none that sh, fish or tcsh acts on in single quotes."""
    if character.isprintable() and character not in "\"'\\!":
        return character
    code = ord(character)
    return f"\\u{code:04x}" if code < 2**16 else f"\\U{code:08x}"


def as_path_argument(key: str, path: os.PathLike[str]) -> str:
    """Do as `as_argument` for a path, in which a leading ~ does not mean a home folder."""
    text = os.fspath(path)
    return as_argument(key, os.path.join(os.curdir, text) if text.startswith("~") else text)


def assign(tree: Tree, key: str, value: object) -> None:
    """Set one dotted key in `tree`, or each key of a section, and refuse a key that is unknown."""
    if _is_section(key):
        _assign_section(tree, key, value)
        return

    section, _, name = key.partition(".")
    if any(key.startswith(f"{mapping_key}.") for mapping_key in _MAPPING_KEYS):
        _assign_entry(tree, key, value)
        return
    # Which arguments there are depends on the optimizer, so `Method.of` checks those.
    is_optimizer_argument = section == "optimizer" and name != ""
    if key not in _ALL_KEYS and not is_optimizer_argument:
        raise InputError(f"unknown key '{key[:80]}'; {_hint_for_unknown(key[:80])}")
    if name:
        tree.setdefault(section, {})[name] = _normalised(key, value)
    else:
        tree[key] = value


def _is_section(key: str) -> bool:
    return isinstance(DEFAULTS.get(key), dict)


def _assign_section(tree: Tree, section: str, value: object) -> None:
    if value is None:
        return
    if section == "optimizer" and isinstance(value, str):
        value = {"name": value}
    if not isinstance(value, dict):
        example = next(key for key in _ALL_KEYS if key.startswith(f"{section}."))
        raise InputError(f"{section} is a section; set one of its keys, such as {example}")
    for name, item in value.items():
        assign(tree, f"{section}.{name}", item)


def _assign_entry(tree: Tree, key: str, value: object) -> None:
    """Set one entry of a mapping and keep its others. The entry's own name may have dots."""
    section_name, name, entry = key.split(".", maxsplit=2)
    section = tree.setdefault(section_name, {})
    if not isinstance(section.get(name), dict):
        section[name] = {}
    is_missing_values = f"{section_name}.{name}" == _MISSING_KEY
    section[name][entry] = _as_cells(key, value) if is_missing_values else value


def _hint_for_unknown(key: str) -> str:
    """Suggest the key of the same name in another section, or else one that is spelt alike."""
    name = key.split(".")[-1]
    for known in _ALL_KEYS:
        if known.split(".")[-1] == name:
            return f"did you mean '{known}'?"
    return nearest(key, _ALL_KEYS)


def _normalised(key: str, value: object) -> object:
    """Turn the short forms of a value, such as one item for a list, into the schema's form."""
    if key == _MISSING_KEY and isinstance(value, dict):
        return {column: _as_cells(f"{key}.{column}", cells) for column, cells in value.items()}
    if key == _MISSING_KEY and value is not None:
        return _as_cells(key, value)
    if key in _LIST_KEYS:
        if value is None:
            section, name = key.split(".")
            value = DEFAULTS[section][name]
        elif not isinstance(value, list):
            value = [value]
    if key in _BY_COLUMN_KEYS:
        if value is None:
            value = {}
        elif not isinstance(value, dict):
            raise InputError(f"{key} has an entry for each column; write {key}.<column>=...")
    if key in _MAPPING_KEYS and isinstance(value, dict):
        value = dict(value)  # entries may be added, and another key may be an alias of this one
    if key in _COLUMN_KEYS or key in _COLUMN_LIST_KEYS:
        value = _as_column_names(value)
    return value


def _as_cells(key: str, value: object) -> list[str]:
    """Turn one plain value, or a list of them, into a list of text."""
    cells = value if isinstance(value, list) else [value]
    if not all(isinstance(cell, str | int | float) for cell in cells):
        raise InputError(f"{key} must be a list of plain values, such as [1, 2]")
    return [str(cell) for cell in cells]


def _as_column_names(value: object) -> object:
    """Turn a name that YAML took for a Boolean or a fraction back into text."""
    if isinstance(value, list):
        return [_as_column_names(item) for item in value]
    return str(value) if isinstance(value, bool | float) else value


def overlay(tree: Tree, overrides: Tree) -> None:
    """Lay `overrides` over `tree`, in place, key by key.

    A new source of data, or a new optimizer, replaces the old one with its settings. References,
    levels and codes for missing are overridden column by column.
    """
    old_data = tree.get("data", {})
    new_data = overrides.get("data", {})
    if any(new_data.get(source) for source in _DATA_SOURCES):
        for source in _DATA_SOURCES:
            old_data.pop(source, None)
    if new_data.get("files"):
        old_data.pop("split", None)  # a file for each agent leaves nothing to split
    for name in ("reference", "levels", "missing_values"):
        old, new = old_data.get(name), new_data.get(name)
        if new and isinstance(new, dict) and isinstance(old, dict):
            new_data[name] = old | new
        elif new and isinstance(new, dict) and old:
            raise InputError(
                f"data.{name} is a list in the recipe and a mapping on the command line, and would "
                "lose the list; give each column's cells in the recipe"
            )

    old_optimizer = tree.get("optimizer", {}).get("name")
    new_optimizer = overrides.get("optimizer", {}).get("name")
    if new_optimizer is not None and new_optimizer != old_optimizer:
        tree.pop("optimizer", None)

    for key, value in overrides.items():
        if _is_section(key):
            tree[key] = tree.get(key, {}) | value
        else:
            tree[key] = value
