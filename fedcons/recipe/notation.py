"""The YAML that recipes are written in: small, and with no surprises such as `no` for false."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import yaml

from fedcons.errors import InputError

MAX_BYTES = 2**20
MAX_DEPTH = 16
MAX_VALUES = 50_000
#: No file exceeds this without aliases.
MAX_CHARACTERS = MAX_BYTES

#: What an unquoted scalar must look like to be of each type. Anything else is a string.
_SCALAR_PATTERNS = {
    "null": "~|null|Null|NULL|",
    "bool": "true|True|TRUE|false|False|FALSE",
    "int": "[-+]?(0|[1-9][0-9]{0,30})",
    "float": r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+|\.inf)",
}
#: A line with a tab or a no-break space where YAML needs a space: in its indent, or after its key.
_FALSE_SPACE = re.compile(r" *(-|[\w.]+:)?[\t\u00a0]")
#: The explicit tags, such as !!str, that each kind of value may have. The rest build other types.
_TAGS = {
    yaml.ScalarEvent: ("str", *_SCALAR_PATTERNS),
    yaml.SequenceStartEvent: ("seq",),
    yaml.MappingStartEvent: ("map",),
}
_TAG_PREFIX = "tag:yaml.org,2002:"
#: A longer integer may be too large for a float, or for Python to print.
_LONGEST_TAGGED_INTEGER = 100


class _Loader(yaml.SafeLoader):
    """Reads a scalar's type by `_SCALAR_PATTERNS` alone, and takes every key as a string."""

    # This hides PyYAML's own patterns, which find dates, octal numbers and more Booleans.
    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        mapping: dict[Any, Any] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.value in mapping:
                fault = "a key is repeated, or is not a plain word"
                raise yaml.MarkedYAMLError(problem=fault, problem_mark=key.start_mark)
            mapping[key.value] = self.construct_object(value, deep=True)
        return mapping


class _Dumper(yaml.SafeDumper):
    """Quotes whatever this notation or ordinary YAML would take for something else."""


def _register_scalar_patterns() -> None:
    for type_name, pattern in _SCALAR_PATTERNS.items():
        tag = _TAG_PREFIX + type_name
        whole_scalar = re.compile(f"({pattern})$")
        _Loader.add_implicit_resolver(tag, whole_scalar, None)
        _Dumper.add_implicit_resolver(tag, whole_scalar, None)


_register_scalar_patterns()


def parse(text: str, source: str) -> Any:
    """Return the value that `text` spells. `source` names the file or the key in messages."""
    try:
        _require_small_and_plain(text, source)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{source}{line}: {error.problem}; {_advice(text)}") from None
    except InputError:
        raise  # it is a ValueError too, and has the better message
    except (yaml.YAMLError, ValueError, LookupError, AttributeError, OverflowError):
        raise InputError(f"{source} is not valid YAML") from None


def _advice(text: str) -> str:
    """Say how to mend bad YAML, naming any blank that looks like a space and is none."""
    for number, line in enumerate(text.split("\n"), start=1):
        if _FALSE_SPACE.match(line):
            return f"correct the YAML, whose line {number} has a tab or a no-break space"
    return "correct the YAML"


def dump(value: Any) -> str:
    """Return YAML that `parse` reads back as `value`."""
    readable = yaml.dump(value, Dumper=_Dumper, sort_keys=False, allow_unicode=True)
    if readable.replace("\n", "").isprintable():
        return readable
    return yaml.dump(value, Dumper=_Dumper, sort_keys=False)  # PyYAML would fold odd line breaks


class _Size(NamedTuple):
    """What an alias stands for: so many values and characters, in so many levels of nesting."""

    values: int
    characters: int
    levels: int


#: An alias to a collection from inside that collection expands for ever.
_ENDLESS_SIZE = _Size(values=MAX_VALUES, characters=0, levels=0)
#: The loader refuses an alias that has no anchor, and names its line.
_UNKNOWN_SIZE = _Size(values=1, characters=0, levels=0)


@dataclass
class _OpenCollection:
    """A list or a mapping whose start the parser has passed, but not its end."""

    anchor: str | None
    #: How many values and characters the document had before it.
    values_before: int
    characters_before: int
    #: The greatest depth so far of anything inside it, counted from the top of the document.
    deepest: int


def _require_small_and_plain(text: str, source: str) -> None:
    """Refuse a document that has an odd tag, or is too large when each alias is counted in full.

    A few nested aliases can stand for billions of values, so this works on the parser's events,
    before anything is built.
    """
    size_by_anchor: dict[str | None, _Size] = {}
    enclosing: list[_OpenCollection] = []
    values = characters = 0
    for event in yaml.parse(text, _Loader):
        _require_plain_tag(event)
        depth = len(enclosing)
        if isinstance(event, yaml.CollectionStartEvent):
            depth += 1
            enclosing.append(_OpenCollection(event.anchor, values, characters, deepest=depth))
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            closed = enclosing.pop()
            depth = closed.deepest
            size_by_anchor[closed.anchor] = _Size(
                values=values - closed.values_before,
                characters=characters - closed.characters_before,
                levels=depth - len(enclosing),
            )
        elif isinstance(event, yaml.AliasEvent):
            if any(collection.anchor == event.anchor for collection in enclosing):
                size = _ENDLESS_SIZE
            else:
                size = size_by_anchor.get(event.anchor, _UNKNOWN_SIZE)
            values += size.values
            characters += size.characters
            depth += size.levels
        else:
            values += 1
            if isinstance(event, yaml.ScalarEvent):
                characters += len(event.value)
                size_by_anchor[event.anchor] = _Size(1, len(event.value), levels=0)

        if enclosing:
            enclosing[-1].deepest = max(enclosing[-1].deepest, depth)
        if values > MAX_VALUES or depth > MAX_DEPTH:
            raise InputError(
                f"{source} is over the limit of {MAX_VALUES:,} values, nested {MAX_DEPTH} deep"
            )
        if characters > MAX_CHARACTERS:
            raise InputError(
                f"{source} is over the limit of {MAX_CHARACTERS:,} characters, with each alias "
                "written out"
            )


def _require_plain_tag(event: Any) -> None:
    """Refuse a tag, such as !!binary or !!set, whose value no key of a recipe could hold."""
    if type(event) not in _TAGS or event.tag in (None, "!"):
        return
    name = event.tag.removeprefix(_TAG_PREFIX)
    if name not in _TAGS[type(event)]:
        fault = f"a recipe cannot have the tag {event.tag.replace(_TAG_PREFIX, '!!')[:80]} here"
    elif name == "int" and len(event.value) > _LONGEST_TAGGED_INTEGER:
        fault = "the integer is too long"
    else:
        return
    raise yaml.MarkedYAMLError(problem=fault, problem_mark=event.start_mark)
