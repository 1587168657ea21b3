"""Finding the sites that have the same checksum, without showing any checksum.

Whoever sees a checksum of a site's rows can try candidates until one fits. So each site maps its
own to a point of Curve25519, and multiplies that by a secret. Each then multiplies the others'
points by its secret too. Two sites' products are equal just if their checksums are.
"""

import hashlib
import secrets
from itertools import count

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from fedcons.errors import InputError
from fedcons.network.exchange import Network
from fedcons.network.packing.records import if_malformed
from fedcons.network.purposes import Purpose

#: The curve is v² = u³ + A u² + u, modulo this prime.
_PRIME, _A = 2**255 - 19, 486662


def first_with_same(network: Network, why: Purpose, checksum: str | None) -> list[int]:
    """For each agent, return the lowest that has the same checksum. None equals no other."""
    if not network.hides_sums:
        checksums = network.gather(why, checksum)
        return [a if own is None else checksums.index(own) for a, own in enumerate(checksums)]

    secret = X25519PrivateKey.generate()

    def blinded(point: str) -> str:
        return secret.exchange(X25519PublicKey.from_public_bytes(bytes.fromhex(point))).hex()

    own_point = _point_for(secrets.token_hex() if checksum is None else checksum)
    points = network.gather(why, blinded(own_point))
    with if_malformed(InputError("another site sent a blinded checksum of an unknown form")):
        products = network.gather(why, [blinded(point) for point in points])
        agents = range(network.size)
        return [next(b for b in agents if products[a][b] == products[b][a]) for a in agents]


def _point_for(checksum: str) -> str:
    """Hash to the curve itself. Whether a point lay on its twist would show through the secret."""
    hashes = (hashlib.sha256(f"{attempt} {checksum}".encode()).digest() for attempt in count())
    candidates = (int.from_bytes(digest, "little") % _PRIME for digest in hashes)
    u = next(u for u in candidates if _is_square(u**3 + _A * u**2 + u))
    return u.to_bytes(32, "little").hex()


def _is_square(value: int) -> bool:
    return pow(value, (_PRIME - 1) // 2, _PRIME) == 1
