"""Many real processes, of which a third are killed at once."""

import signal

import pytest

from tests.commands import wait_until
from tests.optim.loop.group.elastic.processes import Agents

SIZE, MOST_THREADS = 24, 30


@pytest.mark.slow
def test_two_dozen_agents_start_and_outlive_a_third_with_few_threads(tmp_path):
    agents = Agents(tmp_path, SIZE, min_agents=SIZE // 2, timeout=60, width=8, pause=0.2)
    everyone, survivors = list(range(SIZE)), [rank for rank in range(SIZE) if rank % 3]

    def train_together(ranks):
        wait_until(lambda: all(agents.said(rank, "agents")[-1:] == [ranks] for rank in ranks), 120)

    try:
        agents.start(*everyone)
        train_together(everyone)
        for rank in range(0, SIZE, 3):
            agents.send(rank, signal.SIGKILL)
        train_together(survivors)
        # Spare links outlast the start of a view, so its first step shows any storm of dials.
        firsts = [
            next(
                report for report in agents.reports(rank, "agents") if report["agents"] == survivors
            )
            for rank in survivors
        ]
        assert max(report["held"][0] for report in firsts) <= MOST_THREADS
        assert not any("dropping out" in line for rank in survivors for line in agents.said(rank))
    finally:
        agents.close()
