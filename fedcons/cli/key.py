"""`fedcons key NAME`, which makes a private key and a certificate for one site of a study."""

import os
from collections.abc import Sequence
from pathlib import Path

from fedcons.errors import InputError
from fedcons.network.tls.identity import Key
from fedcons.recipe.sites import SITE_NAME
from fedcons.report import console

_OWNER_ONLY = 0o600
_READABLE_BY_ALL = 0o644


def _create(path: str, data: bytes, mode: int) -> None:
    """Write a new file that has its permissions from the start, and never replace one."""
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
        with os.fdopen(descriptor, "wb") as file:
            file.write(data)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def run(command: str, words: Sequence[str]) -> int:
    if len(words) != 1 or not SITE_NAME.fullmatch(Path(words[0]).name):
        raise InputError("usage: fedcons key NAME, with up to 40 letters, digits, . and -")
    (stem,) = words  # it may have a folder before the site's name
    key_path = f"{stem}.key"
    certificate_path = f"{stem}.crt"
    for path in (key_path, certificate_path):
        if os.path.lexists(path):
            raise InputError(f"{path} exists; move it away first, or choose another name")

    key = Key.make()
    certificate = key.certify(Path(stem).name)
    _create(key_path, key.pem, _OWNER_ONLY)
    _create(certificate_path, certificate.pem, _READABLE_BY_ALL)

    expiry = certificate.own.not_valid_after_utc
    console.say(
        f"{key_path} stays on this host",
        f"{certificate_path} goes to the other sites, and lasts until {expiry:%Y-%m-%d}",
        f"its fingerprint, as `fedcons check` will show it: {certificate.fingerprint}",
    )
    return 0
