"""A study on four hosts in network namespaces, the last behind a firewall that lets nothing in."""

import json
import shutil
import time

import numpy as np
import pandas as pd
import pytest

from tests.cli.launching.hosts import Hosts, address
from tests.commands import FEDCONS, shell, wait_until
from tests.network.tls.studies import NAMES

LONG = "stop.tol=0", "stop.max_steps=1500", "checkpoint.steps=50"


def wall(hosts, host, rules):
    chain = f"type filter hook input priority 0; {rules}"
    ruleset = f"flush ruleset\ntable ip wall {{ chain input {{ {chain}; }}; }}\n"
    shell(*hosts.inside(host), "nft", "-f", "-", input=ruleset)


@pytest.fixture
def hosts(command, tmp_path, hospitals):
    hosts, sites = Hosts(4), {}
    if not hosts.allowed():
        pytest.skip("network namespaces need root, iproute2 and nftables")
    for host, name in enumerate(NAMES[:4]):
        command("key", name)
        sites[name] = {"certificate": f"{name}.crt", "address": f"{address(host)}:7400"}
    del sites["west"]["address"]
    study = {"sites": sites, "data": {"target": 13, "positive": [1, 2, 3, 4]}}
    for name, file in zip(sites, hospitals, strict=True):
        (folder := tmp_path / name).mkdir()
        for path in (tmp_path / f"{name}.key", *tmp_path.glob("*.crt")):
            shutil.copy(path, folder)
        shutil.copy(file, folder / "rows.csv")
        (folder / "study.yaml").write_text(json.dumps(study))
    try:
        hosts.build(firewall=False)
        wall(hosts, 3, "policy drop; ct state established accept")
        yield hosts
    finally:
        hosts.remove()


def start(hosts, folder, *keys):
    own = ([f"site.key={name}.key", "site.data=rows.csv", "out=out"] for name in NAMES[:4])
    return [
        hosts.start(host, [*FEDCONS, "train", "study.yaml", *words, *keys], folder / NAMES[host])
        for host, words in enumerate(own)
    ]


def statuses(processes, folder):
    codes = [process.wait(200) for process in processes]
    print(*((folder / name / "log").read_text() for name in NAMES[:4]))
    return codes


@pytest.mark.slow
def test_the_heart_data_from_the_two_commands(hosts, train, heart, tmp_path):
    keys = "model.l2=0", "model.inference=true"
    # By default, inference is refused: one hospital has all but two of a column's missing cells.
    assert statuses(start(hosts, tmp_path, *keys, "site.min_count=1"), tmp_path) == [0] * 4
    folders = train(*heart, *keys).folder, tmp_path / "west/out"
    plain, masked = (
        pd.read_csv(f / "coefficients.csv")[["estimate", "std_error"]] for f in folders
    )
    np.testing.assert_allclose(masked, plain, rtol=1e-9)
    assert json.loads((folders[1] / "result.json").read_text())["masked"]


@pytest.mark.slow
def test_a_cut_link_is_reopened_and_a_killed_site_resumes(hosts, tmp_path):
    def wait_for_step(step):
        folder = tmp_path / "north/out/checkpoints/agent-0"
        wait_until(lambda: any(int(p.stem[5:]) >= step for p in folder.glob("step-*.pt")))

    def hellos():
        return (tmp_path / "north/out/audit.jsonl").read_text().count("its settings")

    processes = start(hosts, tmp_path, *LONG, "timeout=9")
    wait_for_step(50)
    before = hellos()
    wall(hosts, 0, "policy drop")
    time.sleep(4.5)
    wall(hosts, 0, "policy accept")
    wait_for_step(600)
    assert hellos() > before
    processes[2].kill()
    assert statuses(processes, tmp_path) == [4, 4, -9, 4]
    assert "east was lost" in (tmp_path / "north/log").read_text()

    assert statuses(start(hosts, tmp_path, *LONG, "resume=true"), tmp_path) == [3] * 4
    assert "resuming out from step" in (tmp_path / "west/log").read_text()
    assert statuses(start(hosts, tmp_path, *LONG, "out=whole"), tmp_path) == [3] * 4
    assert len({path.read_bytes() for path in tmp_path.glob("*/*/model.json")}) == 1
