"""What counts as a method's time. The clocks here are made up, so nothing depends on speed."""

from unittest import mock

import pytest
import torch

import fedcons
from fedcons.optim import PPCM
from fedcons.racing.clock import Time
from fedcons.racing.ledger import END, Ledger, Mark
from fedcons.racing.links import SlowLinks

FORWARD, BACKWARD, SCORING = 1, 10, 1000


class Timed(torch.nn.Linear):
    """A model that keeps the time, which moves only when it is used or told to."""

    def __init__(self):
        super().__init__(1, 1)
        self.seconds = 0

    def spend(self, seconds):
        self.seconds += seconds

    def forward(self):
        self.spend(FORWARD)
        loss = super().forward(torch.ones(1)).sum()
        if loss.requires_grad:
            loss.register_hook(lambda _: self.spend(BACKWARD))
        return loss


def scores_after_the_step(run, model, optimizer):
    model().backward()
    optimizer.step()
    if run.rank == 0:
        with torch.no_grad():
            model()
        model.spend(SCORING)
    return FORWARD + BACKWARD


def logs_before_the_backward_pass(run, model, optimizer):
    loss = model()
    run.log(loss=loss)
    loss.backward()
    optimizer.step()
    return FORWARD + BACKWARD


def accumulates_and_scores_within_the_step(run, model, optimizer):
    for _ in range(3):
        model().backward()
        with torch.no_grad():
            run.log(score=model())
    optimizer.step()
    return 3 * (FORWARD + BACKWARD)


def scores_with_gradients_and_logs(run, model, optimizer):
    model()
    model.spend(SCORING)
    run.log(score=0)
    return logs_before_the_backward_pass(run, model, optimizer)


def scores_with_gradients_in_eval_mode(run, model, optimizer):
    model.eval()()
    model.spend(SCORING)
    return scores_after_the_step(run, model.train(), optimizer)


def makes_two_forward_passes_in_eval_mode(run, model, optimizer):
    (model.eval()() + model()).backward()
    optimizer.step()
    model.train()
    return 2 * (FORWARD + BACKWARD)


def steps_with_a_closure(run, model, optimizer):
    model.spend(SCORING)
    optimizer.step(lambda: model().backward())
    return FORWARD + BACKWARD


LOOPS = [
    scores_after_the_step,
    logs_before_the_backward_pass,
    accumulates_and_scores_within_the_step,
    scores_with_gradients_and_logs,
    scores_with_gradients_in_eval_mode,
    makes_two_forward_passes_in_eval_mode,
    steps_with_a_closure,
]


def test_the_passes_count_and_scoring_does_not(tmp_path):
    def train(run):
        timed, trained = Timed(), 0
        with mock.patch.object(Time, "now", lambda: Time(timed.seconds)):
            model, optimizer = run.prepare(timed, torch.optim.SGD(timed.parameters(), lr=0.01))
            for loop in LOOPS * 2:
                trained += loop(run, model, optimizer)
        run.log(trained=trained)

    for row in fedcons.compare(train, {"ddp": "ddp", "ppcm": PPCM}, 2, tmp_path).values():
        assert row["seconds"] == row["trained"]


def last_point(marks_by_agent, cores=2, links=None, asks_at_each_hop=False):
    ledger = Ledger(len(marks_by_agent), cores, links, asks_at_each_hop)
    for agent, marks in enumerate(marks_by_agent):
        ledger.add(agent, [*marks, Mark(END)])
    return list(ledger.new_points())[-1]


def test_waiting_for_an_agent_that_scores_is_left_out():
    """Steps take 1 s. The agents take turns to score for 100 s, while the other waits for it."""
    first = [Mark(1, 1, elapsed=101, paused=100), Mark(2, 2, elapsed=202, paused=100)]
    second = [Mark(1, 1, elapsed=101, paused=0), Mark(2, 2, elapsed=202, paused=100)]
    assert last_point([first, second]).seconds == 2


def test_scoring_between_the_same_two_exchanges_overlaps():
    first = [Mark(1, 0, elapsed=101, paused=100), Mark(2, 1, elapsed=102, paused=100)]
    second = [Mark(1, 0, elapsed=1, paused=0), Mark(2, 1, elapsed=102, paused=100)]
    assert last_point([first, second]).seconds == 2


def test_agents_that_share_a_core_score_in_turn():
    """Each of four scores for 10 s and trains for 1 s, on two cores."""
    mark = Mark(1, 1, elapsed=22, paused=10, paused_cpu=10, trained_cpu=1)
    assert last_point([[mark]] * 4).seconds == 2


def test_an_agent_that_lost_its_core_in_a_pause_hides_no_training():
    running = Mark(1, 0, elapsed=1, paused=0, trained_cpu=1)
    kept_waiting = Mark(1, 0, elapsed=2, paused=1, trained_cpu=1)
    assert last_point([[running], [kept_waiting]], cores=1).seconds == 2


def test_the_estimate_follows_the_busiest_agent():
    """1.448 MB fill 1,000 Ethernet frames, which take 1.2112 s at 10 Mbit/s."""
    marks = [[Mark(1, 4, bytes_sent=1_448_000)], [Mark(1, 4, bytes_sent=8)]]
    assert last_point(marks, links=SlowLinks(10, 50)).link_seconds == pytest.approx(1.2112 + 0.2)
    only_delay = SlowLinks(None, 50)
    assert last_point(marks, links=only_delay).link_seconds == pytest.approx(0.25)
    assert last_point(marks, 2, only_delay, True).link_seconds == pytest.approx(0.4)
