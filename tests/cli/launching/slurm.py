"""Stand-ins for sbatch, srun and scontrol, whose nodes are all this machine.

They follow Slurm's manual for the options that they know, and refuse any other. `Job` plays
sbatch and the controller. Run as a program, this file is srun.
"""

import argparse
import contextlib
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import psutil

#: srun lists its tasks in this file of the job's folder.
TASKS_FILE = "tasks.json"
#: What a job has on each node under --exclusive.
CPUS_OF_A_NODE = 16


@dataclass
class Task:
    """A process that srun started, and what it was given."""

    node: int
    cpus: int
    pid: int


def directives(script):
    """The words of the #SBATCH lines, which sbatch reads only as far as the first command."""
    words = []
    for line in script.read_text().splitlines():
        if line.startswith("#SBATCH"):
            words += shlex.split(line.removeprefix("#SBATCH"), comments=True)
        elif line.strip() and not line.startswith("#"):
            break
    return words


def sbatch_options(words):
    parser = argparse.ArgumentParser("sbatch", allow_abbrev=False)
    parser.add_argument("--job-name")
    parser.add_argument("--nodes", type=int, default=1)
    parser.add_argument("--ntasks-per-node", type=int, default=1)
    parser.add_argument("--cpus-per-task", type=int)
    parser.add_argument("--signal")
    parser.add_argument("--exclusive", action="store_true")
    parser.add_argument("--export", choices=["ALL", "NONE"], default="ALL")
    return parser.parse_args(words)


class Job:
    """A batch job, submitted from the folder above the script's. It starts at once, in `folder`.

    `environment` must put the stand-ins of `PROGRAMS` on the PATH. It stands for the user's
    login environment too, which is what a batch script gets under --export=NONE.
    """

    def __init__(self, options, script, arguments, folder, environment):
        self.options = sbatch_options([*directives(script), *options])
        self.folder = folder
        self._seen = set()
        cpus = self.options.ntasks_per_node * (self.options.cpus_per_task or 1)
        allocation = {
            "SLURM_CPUS_ON_NODE": str(CPUS_OF_A_NODE if self.options.exclusive else cpus),
            "SLURM_EXPORT_ENV": self.options.export,
            "SLURM_JOB_ID": str(os.getpid()),
            "SLURM_JOB_NODELIST": f"node[1-{self.options.nodes}]",
            "SLURM_JOB_NUM_NODES": str(self.options.nodes),
            "SLURM_NTASKS_PER_NODE": str(self.options.ntasks_per_node),
            "SLURM_NODEID": "0",
            "SLURM_SUBMIT_DIR": str(script.parents[1]),
        }
        if self.options.cpus_per_task:
            allocation["SLURM_CPUS_PER_TASK"] = str(self.options.cpus_per_task)
        # Slurm runs a copy, so a script cannot find the checkout by its own path.
        spooled = shutil.copy(script, folder / "slurm_script")
        with (folder / "slurm.out").open("w") as log:
            self.batch_shell = psutil.Popen(
                [spooled, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=folder,
                env=environment | allocation,
            )

    @property
    def printed(self):
        return (self.folder / "slurm.out").read_text()

    @property
    def tasks(self):
        return [Task(**task) for task in json.loads((self.folder / TASKS_FILE).read_text())]

    def warn_of_time_limit(self, reaches_children):
        """Send what --signal asks for, and return the seconds that are then left.

        The signal goes to the tasks and not to the batch shell, or with "B:" to that shell alone.
        Whether it also reaches the tasks' children depends on how a cluster tracks processes.
        """
        assert self.options.signal, "the job asks for no signal before its time limit"
        request = re.fullmatch(r"(B:)?(?:SIG)?([A-Z]+\d?)(?:@(\d+))?", self.options.signal)
        batch_shell_only, name, seconds = request.groups()
        self._note_processes()
        if batch_shell_only:
            targets = [self.batch_shell]
        else:
            targets = []
            for task in self.tasks:
                targets.append(process := psutil.Process(task.pid))
                if reaches_children:
                    targets += process.children(recursive=True)
        for process in targets:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.send_signal(signal.Signals[f"SIG{name}"])
        return int(seconds or 60)

    def _note_processes(self):
        """Remember the job's processes, since a signal may leave some without their parent."""
        if self.batch_shell.poll() is None:
            self._seen.update([self.batch_shell, *self.batch_shell.children(recursive=True)])

    def cancel(self):
        """End whatever is left of the job."""
        self._note_processes()
        for process in self._seen:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        self.batch_shell.wait()


#: Shell scripts by name. scontrol knows one question, and every node is the loopback address.
PROGRAMS = {
    "srun": f'exec {shlex.join([sys.executable, __file__])} "$@"',
    "scontrol": (
        '[ "$*" = "show hostnames $SLURM_JOB_NODELIST" ] || exit 1\n'
        'for node in $(seq "$SLURM_JOB_NUM_NODES"); do echo 127.0.0.1; done'
    ),
}


def srun(words):
    """Run a step within the job's allocation, and return the highest of its tasks' statuses."""
    nodes = int(os.environ["SLURM_JOB_NUM_NODES"])
    slots = int(os.environ["SLURM_NTASKS_PER_NODE"])
    cpus_per_node = int(os.environ["SLURM_CPUS_ON_NODE"])

    parser = argparse.ArgumentParser("srun", allow_abbrev=False)
    parser.add_argument("--ntasks", type=int, default=nodes * slots)
    parser.add_argument("--ntasks-per-node", type=int, default=slots)
    # Some releases of srun do not take this one from the job, so a script must pass it on.
    parser.add_argument("--cpus-per-task", type=int)
    parser.add_argument("--cpu-bind", choices=["none"])
    parser.add_argument("--export", choices=["ALL"], default=os.environ["SLURM_EXPORT_ENV"])
    # With these, the other tasks go on when one fails. Here they always do.
    parser.add_argument("--no-kill", action="store_true")
    parser.add_argument("--kill-on-bad-exit", choices=["0"])
    parser.add_argument("--wait", choices=["0"])
    parser.add_argument("command", nargs=argparse.REMAINDER)
    step = parser.parse_args(words)
    if step.ntasks > nodes * step.ntasks_per_node:
        parser.error("the step has more tasks than its nodes may take")
    if step.cpus_per_task is None:  # the step has them all, but a cluster may bind a task to one
        step.cpus_per_task = cpus_per_node // step.ntasks_per_node if step.cpu_bind else 1
    if step.ntasks_per_node * step.cpus_per_task > cpus_per_node:
        parser.error("the step needs more processors than the job has")

    exported = {
        name: value
        for name, value in os.environ.items()
        if step.export == "ALL" or name.startswith("SLURM_")
    }
    cores = sorted(os.sched_getaffinity(0))
    processes, tasks = [], []
    for number in range(step.ntasks):
        node = number // step.ntasks_per_node
        first_cpu = number * step.cpus_per_task
        own_cores = {cores[(first_cpu + cpu) % len(cores)] for cpu in range(step.cpus_per_task)}
        place = {"SLURM_NODEID": str(node), "SLURM_PROCID": str(number)}
        process = subprocess.Popen(
            step.command,
            env=exported | place,
            preexec_fn=partial(os.sched_setaffinity, 0, own_cores),
        )
        processes.append(process)
        tasks.append(Task(node, step.cpus_per_task, process.pid))
    Path(TASKS_FILE).write_text(json.dumps([asdict(task) for task in tasks]))

    codes = [process.wait() for process in processes]
    return max(code if code >= 0 else 128 - code for code in codes)


if __name__ == "__main__":
    sys.exit(srun(sys.argv[1:]))
