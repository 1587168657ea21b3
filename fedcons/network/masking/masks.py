"""Sums in which only the total means anything.

Each pair of sites shares a secret, from which AES-256 makes a stream. One adds it and the other
subtracts it, in fixed-point integers that wrap around, so the streams cancel in the total alone.
"""

import hmac
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

#: Bits in a digit.
_BITS = 32
_COUNT_BASE = 2.0**16
#: A tree sum of messages, given how to combine two.
TreeSum = Callable[[np.ndarray, Callable[[np.ndarray, np.ndarray], np.ndarray]], np.ndarray]


def _shifted(values: np.ndarray, bits: int) -> np.ndarray:
    """Return values · 2^bits. A product is the quicker way, where the factor is a float."""
    return values * 2.0**bits if abs(bits) < 1000 else np.ldexp(values.astype(np.float64), bits)


def _carried(digits: np.ndarray) -> np.ndarray:
    """Carry, in place, from each row of signed digits to the next, into two's complement."""
    for low, high in pairwise(digits):
        high += low >> _BITS
    return digits.astype("<u4")


@dataclass(frozen=True)
class Ring:
    """Fixed-point numbers that wrap around. Half of their digits follow the point."""

    digits: int

    def _exponent(self, digit: int) -> int:
        return _BITS * (digit - self.digits // 2)

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Split values into signed digits, with a row for each digit and the lowest first."""
        digits = np.empty((self.digits, len(values)), np.int64)
        rest = values.copy()
        for place in reversed(range(self.digits)):
            digit = np.trunc(_shifted(rest, -self._exponent(place)))
            digits[place] = digit
            rest -= _shifted(digit, self._exponent(place))
        return digits

    def _unpack(self, packed: np.ndarray) -> np.ndarray:
        return packed.view("<u4").reshape(self.digits, -1).astype(np.int64)

    @staticmethod
    def pack(digits: np.ndarray) -> np.ndarray:
        """Pack digits into the float64 words that messages carry. As floats they mean nothing."""
        return _carried(digits).ravel().view(np.float64)

    def add(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self.pack(self._unpack(a) + self._unpack(b))

    def decode(self, packed: np.ndarray) -> np.ndarray:
        """Turn packed digits back into floats."""
        digits = self._unpack(packed)
        is_negative = digits[-1] >> (_BITS - 1)
        signs = np.where(is_negative, -1, 1)
        total = np.zeros(digits.shape[1])
        for place, digit in enumerate(_carried(digits * signs)):
            total += _shifted(digit, self._exponent(place))
        return total * signs


#: The first holds nearly every sum to the last bit. The second holds any float64 at all.
NARROW, WIDE = Ring(8), Ring(68)
#: NARROW's largest term, the smallest that keeps its bits, and the least total that can lose some.
LARGEST, FINEST, SAFE = 2.0**116, 2.0**-76, 2.0**-64
#: This one is half as long as NARROW. A term is cut off at its resolution, and must be below 2⁵⁶.
ROUGH, ROUGH_RESOLUTION, _LARGEST_ROUGH = Ring(4), 2.0**-64, 2.0**56
#: The bytes of one pair's part of a tag. A hundred such numbers add up exactly in a float64.
_TAG_BYTES = 5
#: The most digits that one stream covers. A stream cannot be longer than 2 GB.
_DIGITS_IN_A_PIECE = 2**17


class _Pair:
    """What a site shares with one other. One of the two adds all that comes from their key."""

    def __init__(self, key: bytes, adds: bool) -> None:
        self._key = key
        self._cipher = AESGCM(key)
        self._adds = adds

    def mask(self, values: np.ndarray, dtype: np.dtype, nonce: bytes, zeros: bytes) -> None:
        """Add or subtract, in place, the stream of this nonce. It is as long as `zeros`."""
        # GCM encrypts as counter mode does, and OpenSSL has quicker code for it. Its tag is unused.
        stream = np.frombuffer(self._cipher.encrypt(nonce, zeros, None), dtype, count=len(values))
        (np.add if self._adds else np.subtract)(values, stream, out=values)

    def tag(self, text: bytes) -> int:
        part = int.from_bytes(hmac.digest(self._key, text, "sha256")[:_TAG_BYTES], "little")
        return part if self._adds else -part


class Masks:
    """A site's secrets, which are made afresh by each process and never stored."""

    def __init__(self) -> None:
        self._private = X25519PrivateKey.generate()
        self.public = self._private.public_key().public_bytes_raw().hex()
        self._pairs: list[_Pair] = []
        self._sums = 0

    def agree(self, publics: Sequence[str]) -> None:
        """Derive the shared keys from every site's public one, by rank, as it signed it."""
        rank = publics.index(self.public)
        context = " ".join(["fedcons masks", *publics]).encode()
        for peer, public in enumerate(publics):
            if peer != rank:
                theirs = X25519PublicKey.from_public_bytes(bytes.fromhex(public))
                secret = self._private.exchange(theirs)
                key = HKDF(hashes.SHA256(), length=32, salt=None, info=context).derive(secret)
                self._pairs.append(_Pair(key, adds=rank < peer))

    def hide(self, ring: Ring, values: np.ndarray) -> np.ndarray:
        """Encode and mask values. Each call uses new streams, so all must make the same calls."""
        self._sums += 1
        digits = ring.encode(values)
        flat = digits.reshape(-1)
        for piece, start in enumerate(range(0, len(flat), _DIGITS_IN_A_PIECE)):
            part = flat[start : start + _DIGITS_IN_A_PIECE]
            self._add_streams(part, np.dtype("<u4"), self._sums, piece)
        return ring.pack(digits)

    def for_pieces(self, count: int) -> list[Callable[[np.ndarray], None]]:
        """Begin a sum of so many pieces, which the sites may send in different orders.

        Each piece gets a function that masks its whole numbers in place, at their own width.
        """
        self._sums += 1

        def hide(number: int, piece: int, values: np.ndarray) -> None:
            self._add_streams(values, values.dtype, number, piece)

        return [partial(hide, self._sums, piece) for piece in range(count)]

    def _add_streams(self, values: np.ndarray, dtype: np.dtype, number: int, piece: int) -> None:
        """Add or subtract, in place, each pair's stream for one piece of the sum of this number."""
        nonce = piece.to_bytes(4, "little") + number.to_bytes(8, "little")
        zeros = bytes(dtype.itemsize * len(values))
        for pair in self._pairs:
            pair.mask(values, dtype, nonce, zeros)

    def tags(self, checksums: Iterable[int]) -> np.ndarray:
        """Return a term for each checksum, whose total is 0 just if all sites have the same one.

        Each pair hashes it with their secret, and one adds what the other subtracts. So unlike the
        sum of the checksums themselves, the total gives none of them away.
        """
        texts = (f"{self._sums} {k} {checksum}".encode() for k, checksum in enumerate(checksums))
        return np.array([sum(pair.tag(text) for pair in self._pairs) for text in texts], float)

    def total(self, values: np.ndarray, shown: np.ndarray, tree_sum: TreeSum) -> np.ndarray:
        """Return the largest of each of `shown`, which is not hidden, and the sums of `values`.

        It tries the narrow ring first. Two masked counts say whether any site needs the wide one.
        """
        sizes = np.abs(values)
        fits = (sizes < LARGEST).all()
        loses_bits = ((sizes < FINEST) & (sizes > 0)).any()
        terms = np.r_[not fits, loses_bits, values if fits else np.zeros(len(values))]
        maxima, sums = self._sum(NARROW, terms, shown, tree_sum)
        (any_too_large, any_loses_bits), total = sums[:2], sums[2:]
        if any_too_large or (any_loses_bits and (np.abs(total) < SAFE).any()):
            total = self._wide_sum(values, shown, tree_sum)
        return np.r_[maxima, total]

    def rough_total(self, values: np.ndarray, tree_sum: TreeSum) -> np.ndarray:
        """Return the sums in half as many bytes. Each term may lose up to `ROUGH_RESOLUTION`.

        Terms of int64 take only their own bytes, and lose nothing. Their sums must fit that type.
        """
        if values.dtype == np.int64:
            return self._whole_sum(values, tree_sum)
        fits, nothing = (np.abs(values) < _LARGEST_ROUGH).all(), np.zeros(0)
        terms = np.append(not fits, values if fits else np.zeros(len(values)))
        _, sums = self._sum(ROUGH, terms, nothing, tree_sum)
        any_too_large, total = sums[0], sums[1:]
        return self._wide_sum(values, nothing, tree_sum) if any_too_large else total

    def _whole_sum(self, values: np.ndarray, tree_sum: TreeSum) -> np.ndarray:
        def combine(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return np.add(a.view("<i8"), b.view("<i8")).view(np.float64)

        terms, (hide,) = values.astype("<i8"), self.for_pieces(1)
        hide(terms)
        return tree_sum(terms.view(np.float64), combine).view("<i8")

    def _wide_sum(self, values: np.ndarray, shown: np.ndarray, tree_sum: TreeSum) -> np.ndarray:
        """Sum any float64 values. Fixed point has no infinity, so those are counted apart."""
        is_up, is_down = ~(values < np.inf), ~(values > -np.inf)  # NaN is both
        # One number holds both counts, of which neither can reach the base.
        counts = is_up + _COUNT_BASE * is_down
        terms = np.r_[np.where(np.isfinite(values), values, 0), counts]
        _, sums = self._sum(WIDE, terms, shown, tree_sum)
        total, counts = np.split(sums, 2)
        downs, ups = np.divmod(counts, _COUNT_BASE)
        return total + (np.where(ups, np.inf, 0) - np.where(downs, np.inf, 0))

    def _sum(
        self, ring: Ring, terms: np.ndarray, shown: np.ndarray, tree_sum: TreeSum
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the maxima of `shown` and the sums of `terms`, from one tree sum."""
        count = len(shown)

        def combine(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return np.concatenate(
                [np.maximum(a[:count], b[:count]), ring.add(a[count:], b[count:])]
            )

        whole = tree_sum(np.concatenate([shown, self.hide(ring, terms)]), combine)
        return whole[:count], ring.decode(whole[count:])
