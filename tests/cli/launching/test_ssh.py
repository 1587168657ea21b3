"""ssh.sh keeps the user's options, and its agents outlive their connections."""

import contextlib
import os
import shutil
import signal
import subprocess

import psutil
import pytest

from tests.cli.launching.test_scripts import BRIEF_SLEEP, require
from tests.commands import ROOT, stand_ins, wait_until

#: It notes the options that the real ssh would use, and then runs the command here. It ends as ssh
#: does if its host is down, or if the command's shell is killed.
SSH = f"""
case " $* " in *" -G "*) exec {shutil.which("ssh")} "$@" ;; esac
for word; do host=$last last=$word; done
{shutil.which("ssh")} -G "$@" >$host/options </dev/null
if [ -e $host/down ]; then echo >>$host/refusals; exit 255; fi
exec 3>&2 2>/dev/null  # or this shell would report the kill
setsid env --default-signal sh -c "echo \\$\\$ >$host/connection; exec $last 2>&3 3>&-"
status=$?
[ $status -gt 128 ] && exit 255
exit $status
"""
#: It stands in for Python. It prints each line that is put in the file `say`, until it is to end.
AGENT = """
trap 'touch stopped; exit' TERM
echo first
until [ -e end ] || [ ! -e ../hosts.txt ]; do
    if [ -s say ]; then cat say; rm say; fi
    sleep 0.05
done
printf last
exit `cat end`
"""


class Run:
    """ssh.sh with a script on the hosts north and south, each of which is a folder."""

    def __init__(self, folder, options, config):
        self.north, self.south = folder / "north", folder / "south"
        self.records, self._log = folder / "records", folder / "log"
        for made in (self.north, self.south, self.records):
            made.mkdir()
        (folder / "hosts.txt").write_text("north north\nsouth south\n")
        (folder / "config").write_text(config)
        environment = stand_ins(folder, {"ssh": SSH, "agent": AGENT, "sleep": BRIEF_SLEEP})
        environment |= {"REMOTE_PYTHON": "agent", "RENDEZVOUS": "127.0.0.1"}
        environment |= {"SSH_OPTIONS": f"-F config {options}", "TMPDIR": str(self.records)}
        with self._log.open("w") as log:
            self.launcher = subprocess.Popen(
                ["env", "--default-signal", ROOT / "launch/ssh.sh", "hosts.txt", "script.py"],
                cwd=folder,
                env=environment,
                stdout=log,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
        wait_until(lambda: self.printed("north") == self.printed("south") == ["first"])

    def printed(self, host):
        """List what a host's agent has printed, which is a word a line."""
        lines = [line.partition(": ") for line in self._log.read_text().splitlines()]
        return [text for name, _, text in lines if name == host and text.isalpha()]

    def cut_off(self, host, refusals):
        """Return once the host has refused so many new connections."""
        (host / "refusals").touch()
        (host / "down").touch()
        psutil.Process(int((host / "connection").read_text())).kill()
        wait_until(lambda: len((host / "refusals").read_text()) >= refusals)

    def end(self, host, status):
        (host / "status").write_text(str(status))
        (host / "status").rename(host / "end")


@pytest.fixture
def start(tmp_path):
    require("ssh")
    runs = []

    def call(options="", config=""):
        runs.append(Run(tmp_path, options, config))
        return runs[-1]

    yield call
    (tmp_path / "hosts.txt").unlink()
    for run in runs:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(run.launcher.pid, signal.SIGKILL)
        run.launcher.wait()


@pytest.mark.parametrize(
    ("options", "config", "used"),
    [
        ("", "", {"batchmode yes", "serveraliveinterval 15"}),
        ("-o BatchMode=no -o ServerAliveInterval=0", "", {"batchmode no", "serveraliveinterval 0"}),
        ("", "ServerAliveInterval 77", {"batchmode yes", "serveraliveinterval 77"}),
    ],
)
def test_the_users_options_for_ssh_come_first(start, options, config, used):
    run = start(options, config)
    assert used <= set((run.north / "options").read_text().splitlines())


def test_an_outage_loses_no_agent_no_line_and_no_status(start):
    run = start()
    run.cut_off(run.north, refusals=1)
    run.cut_off(run.south, refusals=8)
    (run.south / "say").write_text("meanwhile\n")
    wait_until(lambda: not (run.south / "say").exists())
    run.end(run.south, 3)
    for host in (run.north, run.south):
        (host / "down").unlink()
    wait_until(lambda: run.printed("south") == ["first", "meanwhile", "last"])
    run.end(run.north, 0)
    assert run.launcher.wait(60) == 3
    assert run.printed("north") == ["first", "last"]
    assert list(run.records.iterdir()) == []


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGHUP])
def test_a_signal_from_the_terminal_stops_all_hosts_after_an_outage(start, number):
    run = start()
    run.cut_off(run.south, refusals=1)
    (run.south / "down").unlink()
    os.killpg(run.launcher.pid, number)
    assert run.launcher.wait(60) == 0
    assert [(host / "stopped").exists() for host in (run.north, run.south)] == [True, True]


def test_a_host_that_never_returns_is_given_up_once_the_others_have_ended(start):
    run = start()
    run.cut_off(run.south, refusals=8)
    assert run.launcher.poll() is None
    run.end(run.north, 0)
    assert run.launcher.wait(60) == 4
    (record,) = run.records.iterdir()
    (record / "stop").touch()  # as its last message says
    wait_until((run.south / "stopped").exists)
