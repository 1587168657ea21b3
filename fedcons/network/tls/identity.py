"""A site's key and certificate. There is no authority: the study file lists whom to trust."""

import codecs
import datetime
import os
import secrets
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import NameOID

from fedcons.errors import InputError

VALID_DAYS = 730
_PEM = serialization.Encoding.PEM
_MAX_BYTES = 2**16
_SIGNING = ec.ECDSA(hashes.SHA256())
_ADVICE = "make one with `fedcons key NAME`"


def _read(path: str) -> bytes:
    """Read a PEM file. An editor or a mail program may have changed its encoding and lines."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(_MAX_BYTES)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot open {path}: {getattr(error, 'strerror', error)}") from None
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if is_utf16 else "utf-8-sig", "replace")
    return "\n".join(line.strip() for line in text.splitlines()).encode()


@dataclass
class Certificate:
    """A site's public identity: an X.509 certificate, and the public key in it."""

    own: x509.Certificate
    key: ec.EllipticCurvePublicKey

    @classmethod
    def read(cls, path: str) -> "Certificate":
        # The shared file names this path. Reading a pipe, a device or one of the kernel's files,
        # which claim to be empty, could wait for ever.
        if os.path.exists(path) and not (os.path.isfile(path) and os.path.getsize(path) > 0):
            raise InputError(f"{path} is not a site's certificate; {_ADVICE}")
        data = _read(path)
        try:
            own = x509.load_pem_x509_certificate(data)
            key = own.public_key()
        except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
            key = None
        if not isinstance(key, ec.EllipticCurvePublicKey):
            raise InputError(f"{path} is not a site's certificate; {_ADVICE}")
        now = datetime.datetime.now(datetime.timezone.utc)
        if own.not_valid_after_utc < now:
            raise InputError(f"{path} expired on {own.not_valid_after_utc:%Y-%m-%d}; {_ADVICE}")
        if own.not_valid_before_utc > now:
            raise InputError(f"{path} is not valid yet; check this host's clock")
        return cls(own, key)

    @property
    def pem(self) -> bytes:
        return self.own.public_bytes(_PEM)

    @property
    def fingerprint(self) -> str:
        return self.own.fingerprint(hashes.SHA256()).hex()

    @property
    def host(self) -> str:
        """The name by which TLS knows this certificate itself, wherever the site runs."""
        for extension in self.own.extensions:
            if isinstance(extension.value, x509.SubjectAlternativeName):
                for name in extension.value.get_values_for_type(x509.DNSName):
                    return name
        names = self.own.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
        return str(names[0].value) if names else ""

    def is_in(self, pem: bytes) -> bool:
        """Say whether that PEM text holds this very certificate."""
        return x509.load_pem_x509_certificate(pem) == self.own

    def has_signed(self, signature: bytes, data: bytes) -> bool:
        try:
            self.key.verify(signature, data, _SIGNING)
        except InvalidSignature:
            return False
        return True


@dataclass
class Key:
    """A site's private key, which never leaves it."""

    own: ec.EllipticCurvePrivateKey
    #: The file that it was read from, beside which the site keeps what must outlast a process.
    path: Path | None = None

    @classmethod
    def read(cls, path: str) -> "Key":
        data = _read(path)
        try:
            own = serialization.load_pem_private_key(data, None)
        except (ValueError, TypeError, UnsupportedAlgorithm):
            own = None
        if not isinstance(own, ec.EllipticCurvePrivateKey):
            raise InputError(f"{path} is not a site's private key; {_ADVICE}")
        return cls(own, Path(path).absolute())

    @classmethod
    def make(cls) -> "Key":
        return cls(ec.generate_private_key(ec.SECP256R1()))

    @property
    def pem(self) -> bytes:
        form = serialization.PrivateFormat.PKCS8
        return self.own.private_bytes(_PEM, form, serialization.NoEncryption())

    def fits(self, certificate: Certificate) -> bool:
        return self.own.public_key().public_numbers() == certificate.key.public_numbers()

    def sign(self, data: bytes) -> bytes:
        return self.own.sign(data, _SIGNING)

    def certify(self, name: str) -> Certificate:
        """Make a certificate for this key, signed by itself."""
        # TLS finds a trusted certificate by its subject, so no two may have the same.
        parts = {NameOID.COMMON_NAME: name, NameOID.SERIAL_NUMBER: secrets.token_hex(8)}
        subject = x509.Name([x509.NameAttribute(*part) for part in parts.items()])
        now = datetime.datetime.now(datetime.timezone.utc)
        key = self.own.public_key()
        names = x509.SubjectAlternativeName([x509.DNSName("fedcons.invalid")])
        builder = (
            x509.CertificateBuilder()
            .subject_name(subject)
            .issuer_name(subject)
            .public_key(key)
            .serial_number(x509.random_serial_number())
            .not_valid_before(now - datetime.timedelta(days=1))  # for clocks that are behind
            .not_valid_after(now + datetime.timedelta(days=VALID_DAYS))
            .add_extension(names, critical=False)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        )
        return Certificate(builder.sign(self.own, hashes.SHA256()), key)


@dataclass
class Site:
    """One site, as the study file lists it."""

    name: str
    certificate: Certificate
    #: None if it only dials out.
    address: str | None
