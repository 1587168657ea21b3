"""What the launch scripts hand on, and where they run. No agent is started."""

import inspect
import json
import os
import re
import shutil
import signal
import subprocess
import sys

import pytest
from torch.distributed.launcher.api import LaunchConfig

from tests.cli.launching import slurm
from tests.commands import ROOT, shell, stand_ins, wait_until

SCRIPTS = sorted((ROOT / "launch").glob("*.sh"))
AWKWARD_WORDS = [
    "two\nlines\n",
    "wow!! !$",
    "it's \"so\" ''",
    "back\\slash \\\\ \\' \\",
    "  a\tb  ",
    "",
    "~/x",
    "* {a,b} `id` ; & | # %s",
    "é",
    os.fsdecode(b"Latin-1 \xe9"),
]

#: It stands in for Python, and so for torchrun. It notes what it was given in its folder.
RECORDER = 'printf "%s\\0" "$@" >words; echo "$TORCH_ELASTIC_SHUTDOWN_TIMEOUT" >seconds'
#: As sshd does, it hands the command to a login shell. The real ssh reads the configuration.
SSH = f"""
case " $* " in *" -G "*) exec {shutil.which("ssh") or "false"} "$@" ;; esac
for last; do :; done
printf 'Welcome, with no end of line'
exec env --default-signal "${{LOGIN_SHELL:-sh}}" -c "$last"
"""
#: The scripts poll every fraction of a second. This stand-in for `sleep` makes them poll sooner.
BRIEF_SLEEP = f"exec {shutil.which('sleep')} 0.05"


def require(program):
    if not shutil.which(program):
        pytest.skip(f"{program} is not on PATH")


def recorded(folder):
    return [os.fsdecode(word) for word in (folder / "words").read_bytes().split(b"\0")[:-1]]


def rendezvous_in(folder):
    words = recorded(folder)
    return tuple(words[words.index(flag) + 1] for flag in ("--master-addr", "--master-port"))


@pytest.fixture
def over_ssh(tmp_path):
    """Runs ssh.sh for a first host and perhaps a second, and returns the first's folder."""
    programs = {"ssh": SSH, "recorder": RECORDER, "uname": "echo own-name", "sleep": BRIEF_SLEEP}
    environment = stand_ins(tmp_path, programs) | {"REMOTE_PYTHON": "recorder"}
    environment |= {"HOME": str(tmp_path), "SSH_OPTIONS": "-F config", "LC_ALL": "C.UTF-8"}
    folder = tmp_path / "it's here!"
    folder.mkdir()

    def run(*words, first="127.0.0.1", second="", config="", **settings):
        (tmp_path / "config").write_text(config)
        (tmp_path / "hosts.txt").write_text(f"\ufeff{first} ~/{folder.name}\r\n{second}")
        options = {"cwd": tmp_path, "env": environment | settings, "timeout": 30}
        shell(ROOT / "launch/ssh.sh", "hosts.txt", "train", *words, **options)
        return folder

    return run


@pytest.mark.parametrize("login_shell", ["bash", "dash", "zsh", "tcsh", "csh", "fish"])
def test_arguments_arrive_whole_under_any_login_shell(over_ssh, login_shell):
    require(login_shell)
    words = recorded(over_ssh(*AWKWARD_WORDS, LOGIN_SHELL=login_shell))
    as_templates = [word.replace("$", "$$") for word in AWKWARD_WORDS]
    assert words[words.index("train") + 1 :] == as_templates


@pytest.mark.slow_after_first
@pytest.mark.parametrize("program", ["script.py", "train"])
def test_arguments_pass_whole_through_torchrun(tmp_path, program):
    """The folder's own fedcons is the real package but for its command, which is the script."""
    (tmp_path / "fedcons").mkdir()
    (tmp_path / "fedcons/__init__.py").write_text(f"__path__.append({str(ROOT / 'fedcons')!r})")
    for name in ("script.py", "fedcons/__main__.py"):
        (tmp_path / name).write_text("import json, sys; print(json.dumps(sys.argv[1:]))")
    words = ["--log", "--", "$$", "${local_rank}", *AWKWARD_WORDS]
    environment = os.environ | {"PYTHON": sys.executable}
    command = ROOT / "launch/host.sh", "127.0.0.1:0", 1, 0, program, *words
    assert json.loads(shell(*command, cwd=tmp_path, env=environment).out)[-len(words) :] == words


@pytest.mark.parametrize(
    ("given", "address", "port"),
    [
        ("node1", "node1", "29500"),
        ("10.0.0.1:80", "10.0.0.1", "80"),
        ("me@node1:29501", "node1", "29501"),
        ("fd00::1", "fd00::1", "29500"),
        ("[fd00::1]", "fd00::1", "29500"),
        ("[fd00::1]:8000", "fd00::1", "8000"),
        ("fd00::1:29501", "fd00::1", "29501"),
    ],
)
def test_the_forms_of_a_rendezvous(tmp_path, given, address, port):
    environment = stand_ins(tmp_path, {"recorder": RECORDER}) | {"PYTHON": "recorder"}
    shell(ROOT / "launch/host.sh", given, 2, 0, "train", cwd=tmp_path, env=environment)
    assert rendezvous_in(tmp_path) == (address, port)


@pytest.mark.parametrize(
    ("first", "config", "reached_at", "address"),
    [
        ("gpu1", "HostName 10.0.0.1", "10.9.9.9", "10.0.0.1"),
        ("me@corp@gpu1", "HostName %h.example", "10.9.9.9", "gpu1.example"),
        ("ssh://me@node1:2222", "", "10.9.9.9", "node1"),
        ("me@fd00::1", "", "10.9.9.9", "fd00::1"),
        ("[fd00::1]", "", "10.9.9.9", "fd00::1"),
        ("gpu1", "HostName inner\nProxyJump gate", "10.9.9.9", "10.9.9.9"),
        ("gpu1", "ProxyCommand false", "fd00::9", "fd00::9"),
        ("gpu1", "HostName localhost\nPort 2222", "10.9.9.9", "10.9.9.9"),
        ("localhost", "", "::1", "own-name"),
    ],
)
def test_the_hosts_meet_at_an_address_that_is_not_only_sshs(
    over_ssh, first, config, reached_at, address
):
    require("ssh")
    place = {"first": first, "second": "gpu2", "config": f"Host gpu1\n{config}\n"}
    folder = over_ssh(**place, SSH_CONNECTION=f"10.5.5.5 50000 {reached_at} 22")
    assert rendezvous_in(folder) == (address, "29500")


@pytest.mark.parametrize(
    ("given", "meant"),
    [(":8000", ("fd00::1", "8000")), ("gpu1:81", ("gpu1", "81")), ("::1", ("::1", "29500"))],
)
def test_a_rendezvous_that_is_set_is_taken_as_written(over_ssh, given, meant):
    require("ssh")
    folder = over_ssh(first="gpu1", config="HostName fd00::1", RENDEZVOUS=given)
    assert rendezvous_in(folder) == meant


def test_agents_that_are_all_on_loopback_meet_there(over_ssh):
    folder = over_ssh(second="me@127.0.0.1", SSH_CONNECTION="127.0.0.1 50000 127.0.0.1 22")
    assert rendezvous_in(folder) == ("127.0.0.1", "29500")


def test_the_time_to_stop_reaches_each_host(over_ssh, tmp_path):
    """Like sshd, this login shell is not given the caller's settings."""
    stand_ins(tmp_path, {"login": 'unset TORCH_ELASTIC_SHUTDOWN_TIMEOUT; exec sh "$@"'})
    folder = over_ssh(LOGIN_SHELL="login", TORCH_ELASTIC_SHUTDOWN_TIMEOUT="200")
    assert (folder / "seconds").read_text() == "200\n"


@pytest.mark.slow_if(lambda number: number == signal.SIGTERM)
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_host_runs_until_the_launcher_over_ssh_ends(tmp_path, number):
    agent = "trap 'touch stopped; exit' TERM; touch started; for _ in `seq 300`; do sleep 0.1; done"
    environment = stand_ins(tmp_path, {"ssh": SSH, "agent": agent})
    environment |= {"REMOTE_PYTHON": "agent", "RENDEZVOUS": "127.0.0.1", "TMPDIR": str(tmp_path)}
    (tmp_path / "hosts.txt").write_text("127.0.0.1")
    words = [ROOT / "launch/ssh.sh", "hosts.txt", "train"]
    with subprocess.Popen(words, cwd=tmp_path, env=environment) as launcher:
        wait_until((tmp_path / "started").exists, 20)
        with pytest.raises(subprocess.TimeoutExpired):
            launcher.wait(1)
        launcher.send_signal(number)
        wait_until((tmp_path / "stopped").exists, 20)


def test_setup_finds_the_checkout_when_cdpath_is_set(tmp_path):
    """With CDPATH, `cd` prints where it has gone. The environment is made of stand-ins."""
    (tmp_path / "bin").mkdir()
    stand_ins(tmp_path / "bin", {"pip": "", "python": "", "fedcons": 'echo "$@"'})
    environment = os.environ | {"FEDCONS_VENV": str(tmp_path), "CDPATH": "."}
    assert shell("launch/run.sh", cwd=ROOT, env=environment).out == "train breast_cancer\n"


def run_slurm_job(folder, programs, options=()):
    environment = stand_ins(folder, slurm.PROGRAMS | programs | {"recorder": RECORDER})
    environment["PYTHON"] = "recorder"
    job = slurm.Job(options, ROOT / "launch/slurm.sh", ["train"], folder, environment)
    assert job.batch_shell.wait(30) == 0, job.printed
    return job


@pytest.mark.parametrize("options", [[], ["--signal=TERM@65535"]])
def test_torchrun_leaves_an_agent_all_the_time_that_slurm_does(tmp_path, monkeypatch, options):
    if "shutdown_timeout" not in inspect.signature(LaunchConfig).parameters:
        pytest.skip("this torchrun always gives 30 s, as slurm.sh says")
    job = run_slurm_job(tmp_path, {}, options)
    monkeypatch.setenv("TORCH_ELASTIC_SHUTDOWN_TIMEOUT", (tmp_path / "seconds").read_text())
    seconds_left = int(job.options.signal.partition("@")[2])
    assert LaunchConfig(1, 1, 1).shutdown_timeout >= seconds_left


@pytest.mark.parametrize(("is_known", "address"), [(True, "node1"), (False, "10.0.0.1")])
def test_a_node_name_that_only_slurm_knows_is_not_the_rendezvous(tmp_path, is_known, address):
    scontrol = 'if [ "$2" = node ]; then echo "  NodeAddr=10.0.0.1 Port=6818"; else echo node1; fi'
    run_slurm_job(tmp_path, {"scontrol": scontrol, "getent": "true" if is_known else "exit 2"})
    assert rendezvous_in(tmp_path)[0] == address


@pytest.mark.parametrize(
    ("options", "cpus"),
    [([], 1), (["--exclusive"], slurm.CPUS_OF_A_NODE), (["--exclusive", "--cpus-per-task=4"], 4)],
)
def test_an_agent_gets_its_nodes_cpus_unless_the_job_names_a_number(tmp_path, options, cpus):
    job = run_slurm_job(tmp_path, {}, ["--nodes=2", *options])
    assert [task.cpus for task in job.tasks] == [cpus] * 2


def test_a_job_that_exports_nothing_keeps_its_rendezvous_and_its_time_to_stop(tmp_path):
    run_slurm_job(tmp_path, {}, ["--export=NONE"])
    assert rendezvous_in(tmp_path) == ("127.0.0.1", str(20000 + os.getpid() % 10000))
    assert (tmp_path / "seconds").read_text() == "86400\n"


#: What the bash 3.2 or the BSD tools of macOS lack, or do in another way.
NOT_ON_MACOS = {
    "set -u, which fails on an empty list": r"\bset -\w*u|nounset",
    "a later builtin or option": r"\b(mapfile|readarray|coproc|globstar|lastpipe|wait -[nfp])\b",
    "a later kind of variable": r"\b(declare|local) -\w*[Agnlu]|\[\[ -v |BASHPID|EPOCH",
    "a later expansion": r"\$\{\w+(\[.\])?(\^|,|@\w)|\[-\d+\]",
    "a later operator": r"\|&|&>>|;;?&|\{\w+\}[<>]",
    "quotes in a replacement, which stay in it": r"\$\{\w+/[^}]*/[^}]*[\"']",
    "a GNU tool": r"\b(realpath|timeout|nproc|tac) ",
    "a GNU flag": r"\b(readlink -f|stat -c|date -d|grep -\w*P)",
    "GNU sed": r"\bsed\b.*( -i| -r|\\[rtx+|])",
    "mktemp with no template": r"mktemp(?!.*XXX)",
}


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_a_script_uses_nothing_that_macos_lacks(script):
    """This only reads them, since no bash before 4.4 can be installed where the tests run."""
    code = [line for line in script.read_text().splitlines() if not line.lstrip().startswith("#")]
    found = [
        (fault, line)
        for fault, pattern in NOT_ON_MACOS.items()
        for line in code
        if re.search(pattern, line)
    ]
    assert found == []


def test_shellcheck_has_no_warning():
    """It also finds a misspelt variable, which `set -u` would have."""
    require("shellcheck")
    options = "--severity=warning", "--external-sources", "--source-path=SCRIPTDIR"
    shell("shellcheck", *options, *SCRIPTS, ROOT / ".ci/run")
