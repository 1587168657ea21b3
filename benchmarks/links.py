"""Hosts in network namespaces, whose links are slow or delayed. It needs root.

Bandwidth is limited by `tc`. Delay needs the packages vde-switch and vde-wirefilter, and is made in
user space, since not every kernel has netem.
"""

import contextlib
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tests.cli.launching.hosts import PORT, Hosts, address
from tests.commands import ROOT, shell


@dataclass(frozen=True)
class Link:
    """What each host can send, and the time that a packet takes from one host to another."""

    mbits: int
    delay_ms: float = 0

    @property
    def burst_kb(self) -> int:
        """What a host may send at once after a pause. More would let small messages go free."""
        return min(128, round(1.28 * self.mbits))

    def __str__(self) -> str:
        rate = f"{self.mbits // 1000} Gbit/s" if self.mbits >= 1000 else f"{self.mbits} Mbit/s"
        return f"{rate}, {self.delay_ms:g} ms" if self.delay_ms else rate


def _delay(hosts: Hosts, host: int, ms: float, folder: str, stack: contextlib.ExitStack) -> None:
    """Put a filter between a host and the switch, which delays packets both ways."""
    ip, inside = ("ip", "-n", hosts.switch), ("ip", "netns", "exec", hosts.switch)
    near, far, bridge, socket = f"near{host}", f"far{host}", f"bridge{host}", f"{folder}/{host}"
    shell(*ip, "link", "add", bridge, "up", "type", "bridge")
    shell(*ip, "link", "set", f"port{host}", "master", bridge)
    for tap, master in ((near, bridge), (far, "hub")):
        shell(*ip, "tuntap", "add", tap, "mode", "tap")
        shell(*ip, "link", "set", tap, "master", master, "txqueuelen", "10000", "up")

    def start(*words: str) -> None:  # neither runs without an open standard input
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen([*inside, *words], stdin=subprocess.PIPE, **quiet)
        stack.enter_context(process)
        stack.callback(process.kill)

    start("vde_switch", "--hub", "--tap", near, "--sock", socket)
    while not Path(socket, "ctl").exists():
        time.sleep(0.02)
    start("wirefilter", "-v", f"{socket}:tap://{far}", "-d", str(ms))


@contextlib.contextmanager
def built_hosts(count: int, link: Link | None, folder: str) -> Iterator[Hosts]:
    hosts = Hosts(count)
    if not hosts.allowed():
        raise SystemExit("this needs root, iproute2 and nftables")
    with contextlib.ExitStack() as stack:
        stack.callback(hosts.remove)
        hosts.build(firewall=False)
        for host in range(count if link else 0):
            limit = f"rate {link.mbits}mbit burst {link.burst_kb}kb latency 200ms"
            shell(*hosts.inside(host), *f"tc qdisc add dev eth0 root tbf {limit}".split())
            if link.delay_ms:  # a packet passes two filters on its way
                _delay(hosts, host, link.delay_ms / 2, folder, stack)
        yield hosts


def report(*values: object) -> None:
    """On a host, hand a result to `run_on_hosts`."""
    print("RESULT", json.dumps(values), flush=True)


def run_on_hosts(count: int, link: Link | None, module: str, *words: object) -> list[list[Any]]:
    """Run a module as one agent on each host, and return all that agent 0 reports."""
    place = {"WORLD_SIZE": str(count), "MASTER_ADDR": address(0), "MASTER_PORT": str(PORT)}
    place |= {"GLOO_SOCKET_IFNAME": "eth0", "PYTHONPATH": str(ROOT)}
    with tempfile.TemporaryDirectory() as folder, built_hosts(count, link, folder) as hosts:
        agents, folders = [], [Path(folder, f"host{host}") for host in range(count)]
        for host, own in enumerate(folders):
            own.mkdir()
            command = sys.executable, "-m", module, *words
            agents.append(hosts.start(host, command, own, RANK=str(host), **place))
        while agents[0].poll() is None and not any(agent.poll() for agent in agents):
            time.sleep(0.5)
        logs = [(own / "log").read_text() for own in folders]
        if agents[0].poll() != 0:
            raise SystemExit("\n".join(logs))
    lines = [line for line in logs[0].splitlines() if line.startswith("RESULT")]
    return [json.loads(line.removeprefix("RESULT")) for line in lines]
