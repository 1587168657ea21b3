"""A loop that has joined a study masks its sums, and still trains as it does over gloo."""

import copy
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
import torch.distributed as dist
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import fedcons
from fedcons.optim import PPCM
from fedcons.optim.loop.codecs.lowrank import Projections
from fedcons.optim.loop.codecs.masked import MaskedSum
from tests.network.tls.studies import NAMES, write_study
from tests.optim.loop.loops import local_steps, summed_mixings


def at_sites(work, count=3, **terms):
    """Returns what `work` gives at each site over gloo, and then in a study."""
    write_study([True] * count)

    def site():
        rank = dist.get_rank()
        plain = work(rank)
        fedcons.join("study.yaml", f"{NAMES[rank]}.key", audit=f"audit-{rank}", **terms)
        return plain, work(rank)

    return zip(*fedcons.spawn(site, count), strict=True)


def make_model(rank, dtype=torch.float32):
    torch.manual_seed(rank)
    layers = nn.Linear(63, 301, bias=False), nn.BatchNorm1d(301), nn.Tanh(), nn.Linear(301, 7)
    return nn.Sequential(*layers).to(dtype)


def take_steps(model, optimizer, steps, after_step=lambda: None):
    dtype = model[0].weight.dtype
    x, y = torch.randn(32, 63).to(dtype), torch.randn(32, 7).to(dtype)
    for _ in range(steps):
        optimizer.zero_grad()
        (model(x) - y).square().mean().backward()
        optimizer.step()
        after_step()


def flat(model):
    return torch.cat([tensor.double().ravel() for tensor in model.state_dict().values()])


def train(rank, dtype=torch.float32, **options):
    model = make_model(rank, dtype)
    optimizer = PPCM(torch.optim.SGD(model.parameters(), lr=0.05), model=model, **options)
    take_steps(model, optimizer, 12)
    first_bytes = optimizer.bytes_sent
    take_steps(model, optimizer, 12)
    sent = optimizer.bytes_sent - first_bytes
    optimizer.finish()
    optimizer.average()
    return {"model": flat(model), "bytes": sent, "masked": optimizer.masked}


#: Options, the largest error beside gloo's model, and the most bytes beside its uncompressed run.
FORMS = [
    ({}, 1e-5, 1.1),
    ({"dtype": torch.float64, "topology": "line"}, 1e-12, 2.2),
    ({"dtype": torch.bfloat16}, 3e-2, 0.66),
    ({"compress": "bf16"}, 1e-3, 0.66),
    ({"compress": "int8"}, 1e-2, 0.4),
    ({"compress": "int4"}, 3e-2, 0.4),
]


@pytest.mark.slow
@summed_mixings
def test_a_masked_loop_ends_where_a_plain_one_does(command, mixing):
    def work(rank):
        period = local_steps(mixing, 2)
        return [
            train(rank, mixing=mixing, local_steps=period, **options) for options, _, _ in FORMS
        ]

    plain, masked = at_sites(work, count=4)
    plain_bytes = sum(site[0]["bytes"] for site in plain)
    for form, (_, error, share) in enumerate(FORMS):
        ours = [site[form] for site in masked]
        assert all(end["masked"] and torch.equal(end["model"], ours[0]["model"]) for end in ours)
        assert not plain[0][form]["masked"]
        torch.testing.assert_close(ours[0]["model"], plain[0][form]["model"], rtol=0, atol=error)
        assert sum(end["bytes"] for end in ours) < share * plain_bytes
    log = pd.read_json("audit-0", lines=True)
    assert set(log.what[~log.masked]) == {"settings", "control", "refusal", "common model"}


def overhear(rank, options, hides):
    """Returns this site's own term and buffers at one exchange, and all the frames that it got."""
    from fedcons.network.masking.masks import Masks
    from fedcons.network.tls.link import FRAME_HEADER, TlsLink

    frames, take_frame = [], TlsLink.take_frame
    TlsLink.take_frame = lambda link, frame: frames.append(frame) or take_frame(link, frame)
    if not hides:
        Masks._add_streams = lambda *ignored, **too: None  # noqa: SLF001
    fedcons.join("study.yaml", f"{NAMES[rank]}.key")
    model = make_model(rank)
    sgd = torch.optim.SGD(model.parameters(), lr=0.05)
    optimizer = PPCM(sgd, model=model, topology="line", **options)
    take_steps(model, optimizer, 3)

    before, own = model[0].weight.detach().clone(), {}

    def remember(term):
        """The first that it is given is of this step, and from before any sum."""
        own.setdefault("term", term.detach().clone().ravel().numpy())
        own.setdefault("buffer", model[1].running_mean.double().numpy())

    def remember_projection(*arguments, project=Projections.project):
        remember((found := project(*arguments))[0])
        return found

    if options.get("mixing") == "all":
        sgd.register_step_post_hook(lambda *_: remember(model[0].weight - before))
    elif options.get("compress") == "lowrank":
        Projections.project = remember_projection
    else:
        model[0].weight.register_hook(remember)
    take_steps(model, optimizer, 1)
    optimizer.finish()
    return own, [frame[FRAME_HEADER.size :] for frame in frames], optimizer.masked


def likeness(term, frames, dtype):
    """The best correlation of the term's first block with the start of any frame."""
    length = 256 * np.dtype(dtype).itemsize
    starts = [np.frombuffer(frame[:length], dtype) for frame in frames if len(frame) >= length]
    return max(abs(np.corrcoef(start, term[:256])[0, 1]) for start in starts if np.ptp(start))


def holds_buffer(buffer, frames):
    """Whether a frame holds the values as floats, or their leading digits in fixed point."""
    digits = np.floor(buffer % 1 * 2.0**32).astype("<u4")
    return any(form[:8].tobytes() in frame for form in (buffer, digits) for frame in frames)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("options", "dtype"),
    [
        ({}, np.int32),
        ({"compress": "lowrank", "rank": 8}, np.int8),
        ({"mixing": "all"}, np.int32),
        ({"mixing": "all", "compress": "int8"}, np.int8),
    ],
    ids=["gradient", "projection", "move", "rounded move"],
)
@pytest.mark.parametrize("hides", [True, False])
def test_no_site_receives_anothers_term_or_buffers(command, options, dtype, hides):
    """The ends of a line send their own terms. In the control, no stream is added to those."""
    write_study([True] * 4)
    runs = fedcons.spawn(lambda: overhear(dist.get_rank(), options, hides), 4)
    (own, _, masked), *others = runs
    heard = [frame for _, frames, _ in others for frame in frames]
    assert masked
    # A total is a quarter this site's term, and so is a little like it.
    assert (likeness(own["term"], heard, dtype) > 0.95) != hides
    assert holds_buffer(own["buffer"], heard) != hides


@pytest.mark.slow
def test_masked_turns_false_for_good_once_a_site_shows_its_model(command):
    def work(rank):
        return [train(rank, mixing=mixing)["masked"] for mixing in ("all", "neighbours", "all")]

    _, masked = at_sites(work, allow_unmasked=True)
    assert set(map(tuple, masked)) == {(True, False, False)}


def test_two_sites_cannot_mask(command):
    plain, joined = at_sites(train, count=2, allow_unmasked=True)
    assert not joined[0]["masked"] and torch.equal(joined[0]["model"], plain[0]["model"])


@pytest.mark.slow_after_first
@pytest.mark.parametrize("options", [{"local_steps": 2}, {}, {"compress": "lowrank"}], ids=str)
def test_faults_reloads_and_checkpoints_stay_masked(command, options):
    def work(rank):
        model = make_model(rank)
        optimizer = PPCM(torch.optim.Adam(model.parameters()), model=model, **options)
        take_steps(model, optimizer, 3)
        if rank == 1:
            model[3].bias.data[0] = torch.nan
        take_steps(model, optimizer, 3)
        model.load_state_dict(make_model(rank).state_dict())
        take_steps(model, optimizer, 4)

        saved = copy.deepcopy((model.state_dict(), optimizer.state_dict()))
        ends = []
        for _ in range(2):
            torch.manual_seed(rank)
            take_steps(model, optimizer, 4)
            ends.append(flat(model))
            model.load_state_dict(saved[0])
            optimizer.load_state_dict(copy.deepcopy(saved[1]))
        return ends, optimizer.masked

    _, sites = at_sites(work)
    for (end, resumed), masked in sites:
        assert masked and end.isfinite().all()
        assert torch.equal(end, resumed) and torch.equal(end, sites[0][0][0])


@given(
    st.integers(3, 100),
    st.sampled_from([None, 16, 8, 4]),
    st.sampled_from([torch.float32, torch.float64]),
    st.floats(-12, 12),
)
def test_no_total_wraps_around(sites, bits, dtype, exponent):
    """The worst case has every site's largest value in one place, and with one sign."""
    masked = MaskedSum(bits or 8 * dtype.itemsize, 256, False, dtype, sites)
    terms = torch.rand(sites, 256, generator=torch.manual_seed(sites), dtype=dtype) * 10**exponent
    terms[:, 0], terms[:, 1] = terms.amax(dim=1), -terms.amax(dim=1)
    partial_sums, (put_in, scratch, mean) = [], torch.empty(3, 256, dtype=dtype)
    for term in terms:  # each site adds its own to the last one's sum
        masked.begin(terms[:, :1].double().sum(dim=0).numpy(), sites, hide=lambda numbers: None)
        messages = SimpleNamespace(own_sum=np.zeros(masked.words), partial_sums=partial_sums)
        masked.add(term.clone(), messages, put_in, scratch)
        partial_sums = [messages.own_sum]
    masked.decode_mean(messages.own_sum, 1, mean)
    error = max(sites * 2.0 ** (1 - masked.words // 4), 4 * torch.finfo(dtype).eps)
    torch.testing.assert_close(mean, terms.sum(dim=0), rtol=0, atol=error * terms[:, 0].sum())
