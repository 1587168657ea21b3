"""Hosts in network namespaces on one bridge, where only a ring's links and the rendezvous pass."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import psutil

from tests.commands import ROOT, shell

PORT = 29500


def address(host):
    return f"10.77.0.{host + 1}"


class Hosts:
    def __init__(self, count):
        self.names = [f"fedcons-{os.getpid()}-{host}" for host in range(count)]
        self.switch = f"fedcons-{os.getpid()}-switch"
        self.processes = []

    def allowed(self):
        if not (shutil.which("ip") and shutil.which("nft")):
            return False
        return (
            subprocess.run(["ip", "netns", "add", self.switch], capture_output=True).returncode == 0
        )

    def build(self, firewall=True):
        on_switch = "ip", "-n", self.switch, "link"
        shell(*on_switch, "add", "hub", "up", "type", "bridge")
        for host, name in enumerate(self.names):
            shell("ip", "netns", "add", name)
            shell(*on_switch, "add", f"port{host}", "type", "veth", "peer", "eth0", "netns", name)
            shell(*on_switch, "set", f"port{host}", "master", "hub", "up")
            shell("ip", "-n", name, "address", "add", f"{address(host)}/24", "dev", "eth0")
            for interface in ("eth0", "lo"):
                shell("ip", "-n", name, "link", "set", interface, "up")
        if firewall:
            self.allow_ring()

    def use_only_ipv6(self):
        """Replace each host's address, and return the new ones. The firewalls do not cover them."""
        addresses = [f"fd77::{host + 1}" for host in range(len(self.names))]
        for name, new in zip(self.names, addresses, strict=True):
            shell("ip", "-n", name, "-4", "address", "flush", "dev", "eth0")
            shell("ip", "-n", name, "address", "add", f"{new}/64", "dev", "eth0", "nodad")
        return addresses

    def inside(self, host):
        return ["ip", "netns", "exec", self.names[host]]

    def allow_ring(self, order=None, cut=()):
        order = order or list(range(len(self.names)))
        for at, host in enumerate(order):
            near = {order[at - 1], order[(at + 1) % len(order)]} - (
                set(cut) if host in cut else set()
            )
            rules = [f"ip saddr {address(peer)} accept" for peer in (host, *near)]
            rules += [f"tcp {end} {{ 22, {PORT} }} accept" for end in ("sport", "dport")]
            chain = "type filter hook input priority 0; policy drop; iif lo accept; " + "; ".join(
                rules
            )
            ruleset = f"flush ruleset\ntable ip wall {{ chain input {{ {chain}; }}; }}\n"
            shell(*self.inside(host), "nft", "-f", "-", input=ruleset)

    def start(self, host, words, folder, **settings):
        environment = {**os.environ, "PYTHON": sys.executable, "OMP_NUM_THREADS": "1", **settings}
        with Path(folder, "log").open("w") as log:
            options = {"stdout": log, "stderr": log, "cwd": folder, "env": environment}
            self.processes.append(
                subprocess.Popen([*self.inside(host), *map(str, words)], **options)
            )
        return self.processes[-1]

    def torchrun(self, host, words, folder, rank=None, **settings):
        place = address(0), len(self.names), host if rank is None else rank
        return self.start(host, [ROOT / "launch/host.sh", *place, *words], folder, **settings)

    def members(self, host):
        pids = subprocess.run(["ip", "netns", "pids", self.names[host]], capture_output=True).stdout
        return [int(pid) for pid in pids.split()]

    def agent(self, host):
        found = map(psutil.Process, self.members(host))
        return next(p for p in found if "-m fedcons" in " ".join(p.cmdline()) and not p.children())

    def clear(self):
        """End everything that was started in these namespaces."""
        for host in range(len(self.names)):
            for pid in self.members(host):
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
        while self.processes:
            self.processes.pop().wait()

    def remove(self):
        self.clear()
        for name in (*self.names, self.switch):
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)
