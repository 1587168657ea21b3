"""The keys of a study: `sites`, which all share, and `site`, which is one's own."""

import re

from fedcons.errors import InputError, nearest
from fedcons.recipe.schema import Recipe, Site

MAX_SITES = 100
#: What a site may be called.
SITE_NAME = re.compile(r"\w[\w.-]{0,39}")

#: The keys of each entry of `sites`.
_ENTRY_KEYS = ("certificate", "address")
#: The host is a name, an IPv4 address, or an IPv6 address in brackets.
_ADDRESS = re.compile(r"(?P<host>[\w.-]+|\[[0-9A-Fa-f:.]+\]):(?P<port>\d{1,5})", re.ASCII)
#: gRPC would take these for the scheme of a local socket, and not for hosts.
_NOT_HOSTS = ("unix", "unix-abstract")


def take_own_files(recipe: Recipe) -> None:
    """If the recipe is a study, check its site keys and make this site's files its data."""
    data = recipe.data
    own = recipe.site
    if recipe.sites is None:
        if own != Site():
            raise InputError("the site keys are for a study, whose recipe lists its sites")
        return

    check_sites(recipe)
    if data.files or data.file or data.dataset or isinstance(data.test, list | str):
        raise InputError("a study names no data files; each site gives site.data and site.test")
    if own.data is None:
        raise InputError("a study needs site.data, this site's file")
    if own.test and data.test:
        raise InputError("the study holds out a fraction by data.test, so leave site.test out")
    data.files = [own.data]
    if own.test:
        data.test = [own.test]


def check_sites(recipe: Recipe) -> None:
    """Check a study's list of sites, and those of this site's own keys that are not about data."""
    sites = recipe.sites or {}
    if not 2 <= len(sites) <= MAX_SITES or recipe.agents not in (None, len(sites)):
        raise InputError(f"sites must list from 2 to {MAX_SITES} sites, and agents is their number")
    for name, entry in sites.items():
        _check_entry(name, entry)

    own = recipe.site
    _check_address("site.listen", own.listen)
    if own.key is None:
        raise InputError("a study needs site.key, the file that `fedcons key NAME` wrote here")
    for key in ("wait", "min_rows", "min_count", "max_terms_per_row"):
        value = getattr(own, key)
        if not value >= 0:  # which refuses NaN too
            raise InputError(f"site.{key} must be at least 0, not {value}")
    for column in own.columns or ():
        if type(column) not in (str, int):
            raise InputError(f"site.columns must list names or positions, and has {column}")


def _check_entry(name: str, entry: object) -> None:
    if not SITE_NAME.fullmatch(name):
        raise InputError(f"sites has the name '{name}'; use up to 40 letters, digits, . and -")
    if not isinstance(entry, dict) or not isinstance(entry.get("certificate"), str):
        raise InputError(f"sites.{name} needs a certificate: {{certificate: {name}.crt}}")
    for key in entry:
        if key not in _ENTRY_KEYS:
            raise InputError(f"unknown key 'sites.{name}.{key}'; {nearest(key, _ENTRY_KEYS)}")
    _check_address(f"sites.{name}.address", entry.get("address"))


def _check_address(key: str, value: object) -> None:
    if value is not None and not _is_address(value):
        raise InputError(f"{key} must be host:port, such as 198.51.100.7:7400, not {value}")


def _is_address(value: object) -> bool:
    match = _ADDRESS.fullmatch(value) if isinstance(value, str) else None
    if match is None:
        return False
    return 0 < int(match["port"]) < 2**16 and match["host"] not in _NOT_HOSTS
