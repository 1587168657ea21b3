"""The codecs of a sum, and the spans that they are given."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from fedcons.optim.loop.codecs import CODECS
from fedcons.optim.loop.codecs.base import BLOCK, Encoded
from fedcons.optim.loop.codecs.feedback import CodedSum
from fedcons.optim.loop.mixing import spans


def round_trip(name, values):
    codec = CODECS[name]
    units = torch.zeros(codec.has_units * len(values) // codec.block, 1, dtype=codec.unit_type)
    message = Encoded(units, torch.zeros(len(values) * codec.bits // 8, dtype=torch.uint8))
    promised, decoded, given = torch.empty_like(values), torch.empty_like(values), values.clone()
    codec.encode(given, message, promised)
    codec.decode(message, decoded)
    assert torch.equal(given, values) and torch.equal(promised, decoded)
    return decoded, CodedSum(codec, len(values), keeps_errors=False).words


@given(
    st.sampled_from([("int4", 7, 132), ("int8", 127, 260)]),
    st.sampled_from([torch.float32, torch.float64]),
    st.lists(st.sampled_from([0, 1e-20, 1e-4, 1, 1e12]), min_size=1, max_size=5),
    st.integers(0, 99),
)
def test_each_value_takes_the_nearest_whole_number_of_its_blocks_unit(form, dtype, scales, seed):
    name, largest, bytes_per_block = form
    blocks = np.random.default_rng(seed).normal(size=(len(scales), BLOCK)) * np.c_[scales]
    decoded, words = round_trip(name, torch.tensor(blocks, dtype=dtype).flatten())
    assert words == math.ceil(bytes_per_block * len(scales) / 8)
    units = np.abs(blocks).max(axis=1, keepdims=True) / largest
    errors = np.abs(decoded.double().numpy().reshape(blocks.shape) - blocks)
    assert np.all(errors <= 0.5001 * units)


@given(st.lists(st.sampled_from([0, 1e-20, 1, 1e12]), min_size=8, max_size=8), st.integers(0, 99))
def test_lowrank_has_a_unit_of_two_bytes_for_every_32_values(scales, seed):
    blocks = np.random.default_rng(seed).normal(size=(8, 32)) * np.c_[scales]
    decoded, words = round_trip("lowrank", torch.tensor(blocks, dtype=torch.float32).flatten())
    assert 8 * words == 8 * (16 + 2)
    units = np.abs(blocks).max(axis=1, keepdims=True) / 7
    errors = np.abs(decoded.double().numpy().reshape(blocks.shape) - blocks)
    assert np.all(errors <= 0.5001 * (1 + 2**-8) * units)  # the unit itself is rounded


def test_every_pair_of_numbers_survives_sharing_a_byte():
    pairs = torch.cartesian_prod(*[torch.arange(-7.0, 8)] * 2)
    values = torch.nn.functional.pad(pairs.T, (0, BLOCK - len(pairs))).flatten()
    assert torch.equal(round_trip("int4", values)[0], values)


def test_bf16_is_torchs():
    values = torch.randn(BLOCK)
    assert torch.equal(round_trip("bf16", values)[0], values.bfloat16().float())


@pytest.mark.parametrize("pads", [False, True])
@given(
    st.lists(st.tuples(st.integers(1, 900), st.booleans(), st.integers(0, 1)), min_size=1),
    st.integers(2, 5),
    st.integers(1, 2000),
)
def test_spans_hold_every_value_once(pads, forms, agents, longest):
    tensors = [
        torch.rand(n, dtype=torch.float64 if wide else torch.float32) for n, wide, _ in forms
    ]
    groups, copies = [group for *_, group in forms], [torch.zeros_like(t) for t in tensors]
    covered = 0
    for span in spans.cut(tensors, groups, agents, longest, pads):
        values, owners = torch.zeros(span.length, dtype=span.dtype), np.full(span.length, -1)
        span.read(tensors, values)
        span.write(values, copies)
        for segment in span.segments:
            owners[segment.in_span] = groups[segment.index]
        covered += np.count_nonzero(owners >= 0)
        assert span.length < longest + 2 * BLOCK
        if pads:
            assert all(len(set(block) - {-1}) == 1 for block in owners.reshape(-1, BLOCK))
    assert covered == sum(map(len, tensors))
    assert all(map(torch.equal, tensors, copies))
