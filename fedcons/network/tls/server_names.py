"""Putting the dialled host's name in the TLS greeting, although no site's certificate has it.

Firewalls and load balancers go by that name. gRPC sends only a name that it then finds in the
certificate that it is shown. So a site that listens signs a second certificate, for its address.
The caller accepts it by a root of its own making, which holds the public key of the certificate in
the study file. Only the holder of that key can pass, whatever the name.
"""

import ipaddress

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.x509.oid import NameOID

from fedcons.network import host
from fedcons.network.tls.identity import Certificate, Key

#: It stands for every IP address, since a greeting carries none.
_ANY_ADDRESS = "0.0.0.0"


def server_name(address: str) -> str:
    """Return the name for gRPC to send to a site's address, and to expect there."""
    name = host.name_in(address).rstrip(".").lower()
    return _ANY_ADDRESS if host.is_address(name) or not name else name


def certificate_at(address: str, listed: Certificate, key: Key) -> bytes:
    """Make the certificate that a site shows at its address. `key` is that of `listed`."""
    name = server_name(address)
    is_name = name != _ANY_ADDRESS
    entry = x509.DNSName(name) if is_name else x509.IPAddress(ipaddress.ip_address(name))
    return _sign(listed, _named("a site of a study"), x509.SubjectAlternativeName([entry]), key)


def root_for(listed: Certificate, own_key: Key) -> bytes:
    """Make the root that accepts what another site's key has signed.

    TLS trusts a root without checking its signature, so the caller's own key will do for that.
    """
    may_sign = x509.BasicConstraints(ca=True, path_length=0)
    return _sign(listed, _named(listed.fingerprint), may_sign, own_key)


def _named(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])


def _sign(
    listed: Certificate, subject: x509.Name, extension: x509.ExtensionType, signer: Key
) -> bytes:
    """Make a certificate with the listed one's key and dates, and its fingerprint as the issuer."""
    builder = (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(_named(listed.fingerprint))
        .public_key(listed.key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(listed.own.not_valid_before_utc)
        .not_valid_after(listed.own.not_valid_after_utc)
        .add_extension(extension, critical=False)
    )
    return builder.sign(signer.own, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)
