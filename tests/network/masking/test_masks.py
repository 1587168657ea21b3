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


def total_and_maximum(masks, values, rank, sweep):
    return masks.total(values, np.array([rank]), sweep)


def totals(terms, add_up=total_and_maximum):
    sent, barrier = [None] * len(terms), threading.Barrier(len(terms))

    def site(rank, masks):
        def sweep(own, combine):
            sent[rank] = own
            barrier.wait()
            total = reduce(combine, sent)
            barrier.wait()
            return total

        with np.errstate(all="ignore"):
            return add_up(masks, np.array(terms[rank]), rank, sweep)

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


@given(st.lists(st.tuples(*[st.integers(-(2**60), 2**60)] * 3), min_size=3, max_size=5))
def test_whole_numbers_are_summed_exactly_under_masks(terms):
    sent = []

    def add_up(masks, values, rank, sweep):
        return masks.rough_total(values, lambda own, add: sent.append(own) or sweep(own, add))

    for total in totals(terms, add_up):
        assert total.tolist() == [sum(column) for column in zip(*terms, strict=True)]
    words = np.concatenate(sent).view("<i8").tolist()
    assert len(set(words) - set(np.ravel(terms).tolist())) == 3 * len(terms)


def test_no_stream_repeats_within_a_long_sum_or_among_its_pieces():
    masks, pieces = agreed(3)[0], np.zeros((2, 2, 100), np.int64)
    for of_sum in pieces:
        for hide, piece in zip(masks.for_pieces(2), of_sum, strict=True):
            hide(piece)
    words = np.append(masks.hide(NARROW, np.zeros(50_000)).view(np.int64), pieces)
    assert len(np.unique(words)) == 4 * 50_000 + 400


def test_a_masked_term_is_noise_and_is_never_masked_alike():
    zeros, sites, later = np.zeros(4000), agreed(3), agreed(3)
    hidden = [masks.hide(NARROW, zeros) for masks in (sites[0], sites[0], later[0])]
    for bits in (np.unpackbits(part.view(np.uint8)) for part in hidden):
        assert abs(bits.mean() - 0.5) < 0.005
    assert len({word for part in hidden for word in part.view(np.uint64).tolist()}) == 3 * 4 * 4000
    two = NARROW.add(hidden[0], sites[1].hide(NARROW, zeros))
    assert NARROW.decode(two).all()
    assert not NARROW.decode(NARROW.add(two, sites[2].hide(NARROW, zeros))).any()
