"""Masked sums are exact, for any float64, and no mask is used twice."""

import math
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import reduce

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fedcons.network.masking.masks import NARROW, Masks


def agreed(count):
    sites = [Masks() for _ in range(count)]
    for site in sites:
        site.agree([other.public for other in sites])
    return sites


def totals(terms):
    sent, barrier = [None] * len(terms), threading.Barrier(len(terms))

    def site(rank, masks):
        def sweep(own, combine):
            sent[rank] = own
            barrier.wait()
            total = reduce(combine, sent)
            barrier.wait()
            return total

        with np.errstate(all="ignore"):
            return masks.total(np.array(terms[rank]), np.array([rank]), sweep)

    with ThreadPoolExecutor(len(terms)) as pool:
        return list(pool.map(site, range(len(terms)), agreed(len(terms))))


USUAL = st.floats(-1e9, 1e9, width=32) | st.just(0.0)
ANY = st.floats(-1e307, 1e307) | st.sampled_from([math.inf, -math.inf, math.nan, 5e-324, 1e-30])


@given(st.data(), st.integers(3, 5), st.sampled_from([USUAL, ANY]))
def test_the_total_is_the_exact_sum(data, count, values):
    terms = [data.draw(st.lists(values, min_size=3, max_size=3)) for _ in range(count)]
    first, *rest = totals(terms)
    columns = list(zip(*terms, strict=True))
    wanted = [math.fsum(c) if all(map(math.isfinite, c)) else sum(c) for c in columns]
    np.testing.assert_allclose(first, [count - 1, *wanted], rtol=2**-51)
    assert all(other.tobytes() == first.tobytes() for other in rest)


def test_a_masked_term_is_noise_and_is_never_masked_alike():
    zeros, sites, later = np.zeros(4000), agreed(3), agreed(3)
    hidden = [masks.hide(NARROW, zeros) for masks in (sites[0], sites[0], later[0])]
    for bits in (np.unpackbits(part.view(np.uint8)) for part in hidden):
        assert abs(bits.mean() - 0.5) < 0.005
    assert len({word for part in hidden for word in part.view(np.uint64).tolist()}) == 3 * 4 * 4000
    two = NARROW.add(hidden[0], sites[1].hide(NARROW, zeros))
    assert NARROW.decode(two).all()
    assert not NARROW.decode(NARROW.add(two, sites[2].hide(NARROW, zeros))).any()
