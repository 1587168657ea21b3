"""After `join`, what masks cannot cover is refused before it leaves, unless all sites consent."""

import pandas as pd
import pytest
import torch
import torch.distributed as dist

import fedcons
from fedcons import optim
from fedcons.sklearn import LinearRegression, LinearSVC, LogisticRegression
from tests.network.tls.studies import NAMES, write_study
from tests.optim.loop.sites import refusal_of

CONSENT = "join(..., allow_unmasked=True) at every site"


def join(**terms):
    rank = dist.get_rank()
    return fedcons.join("study.yaml", f"{NAMES[rank]}.key", audit=f"audit-{rank}", **terms).rank


def unmasked_purposes(rank):
    log = pd.read_json(f"audit-{rank}", lines=True)
    return set(log.what[~log.masked])


def rows(rank):
    x = torch.randn(40, 2, generator=torch.manual_seed(rank), dtype=torch.float64)
    return x, x @ torch.tensor([2.0, -3.0], dtype=torch.float64)


def solve(rank, make):
    (x, y), w = rows(rank), torch.zeros(2, dtype=torch.float64, requires_grad=True)
    optimizer = make([w])

    def closure():
        optimizer.zero_grad()
        loss = (x @ w - y).square().mean()
        loss.backward()
        return loss

    while not optimizer.converged:
        optimizer.step(closure)
    return w.tolist(), optimizer.masked


def estimate(rank, name):
    x, y = rows(rank)
    return LinearRegression(optimizer=name).fit(x.numpy(), y.numpy()).coef_.tolist()


def test_each_method_that_shows_a_sites_own_figures_is_refused_by_name(command):
    """Two of the three sites consent, which is not enough."""
    write_study()

    def site():
        rank = join(allow_unmasked=dist.get_rank() < 2)
        first = [torch.full([3], float(rank), requires_grad=True)]
        sgd = torch.optim.SGD(first, lr=0.1)
        neighbours = [
            refusal_of(lambda: optim.PPCM(first, lr=0.1)),
            refusal_of(lambda: optim.PPCM(sgd, mixing="neighbours")),
            refusal_of(lambda: optim.WAGM(sgd)),
            refusal_of(solve, rank, optim.DPMM),
            refusal_of(solve, rank, optim.GradientTracking),
            refusal_of(estimate, rank, "ppcm"),
        ]
        weightless = refusal_of(solve, rank, lambda w: optim.LBFGS(w, weight=float(rank == 0)))
        return neighbours, weightless, solve(rank, optim.LBFGS), estimate(rank, "auto")

    for rank, (neighbours, weightless, solved, estimated) in enumerate(fedcons.spawn(site, 3)):
        for refusal in neighbours:
            assert 'mixing="all"' in refusal and "Newton or LBFGS" in refusal
            assert f"{CONSENT}, and east did not" in refusal
        assert "Give three sites or more a weight" in weightless
        assert solved == (pytest.approx([2, -3]), True)
        assert estimated == pytest.approx([2, -3])
        assert unmasked_purposes(rank) <= {"settings", "control", "refusal", "columns"}


def test_an_estimator_refuses_a_total_that_stands_on_one_row(command):
    write_study()

    def site():
        rank = join()
        x, y = (part.numpy() for part in rows(rank))
        x[int(rank == 0) :, 1] = 0
        return refusal_of(LinearRegression().fit, x, y)

    assert all("site.min_count" in refusal for refusal in fedcons.spawn(site, 3))


def test_an_estimator_names_no_rare_level_or_label_and_fits_no_hinge(command):
    write_study()

    def site():
        rank = join()
        frame = pd.read_csv(f"{NAMES[rank]}.csv").drop(columns="time")
        y = frame.pop("y")
        hinge = refusal_of(LinearSVC(loss="hinge").fit, frame, y)
        is_odd = (frame.index == 0) & (rank == 0)
        label = refusal_of(LogisticRegression().fit, frame, y.mask(is_odd, 7))
        frame["arm"] = frame.arm.mask(is_odd, "withdrawn")
        return hinge, label, LogisticRegression().fit(frame, y).coef_.size

    for hinge, label, terms in fedcons.spawn(site, 3):
        assert "squared_hinge" in hinge and CONSENT in hinge
        assert "too rare to send" in label
        assert terms == 3  # age, and the arms a and b


def test_two_sites_are_refused_as_they_join(command):
    write_study([True, False])
    for rank, refusal in enumerate(fedcons.spawn(lambda: refusal_of(join), 2)):
        assert "three sites or more" in refusal and CONSENT in refusal
        assert set(pd.read_json(f"audit-{rank}", lines=True).what) == {"settings"}


def test_only_true_is_consent():
    with pytest.raises(fedcons.InputError, match="True or False"):
        fedcons.join("study.yaml", "north.key", allow_unmasked="false")


def test_average_sends_nothing_in_the_clear_that_depends_on_a_buffer(command):
    write_study()

    def site():
        from fedcons.network import exchange

        rank, heard, transfer = join(), [], exchange.transfer_json

        def overheard(*arguments):
            heard[-1] += (received := transfer(*arguments))
            return received

        exchange.transfer_json = overheard
        means = []
        for counts in ([137, 412, 57], [5, 6, 10]):
            heard.append([])
            model = torch.nn.Linear(4, 1)
            model.register_buffer("cases", torch.tensor(counts[rank]))
            optimizer = optim.PPCM(torch.optim.SGD(model.parameters(), lr=0.01))
            optimizer.average(model)
            means.append(model.cases.item())
        return heard, means, optimizer.masked

    for (first, second), means, masked in fedcons.spawn(site, 3):
        assert first and first == second
        assert means == [202, 7] and masked
