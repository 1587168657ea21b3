"""What torchrun, or a launcher like it, tells a process through its environment."""

import os
from dataclasses import dataclass
from pathlib import Path

from fedcons.errors import InputError
from fedcons.network import host

MAX_AGENTS = 1024
_VARIABLES = ("RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")


@dataclass(frozen=True)
class Launch:
    """This process's place among all that were launched, and among those on its host."""

    rank: int
    size: int
    local_rank: int
    local_size: int
    #: torchrun's folder for this attempt on this host. Its parent lasts through restarts.
    attempt: Path | None


def current_launch() -> Launch | None:
    """Read the launcher's variables. Returns None in a process that no launcher started."""
    env = os.environ
    if "RANK" not in env or "WORLD_SIZE" not in env:
        return None
    missing = [name for name in _VARIABLES if name not in env]
    if missing:
        raise InputError(f"RANK and WORLD_SIZE are set, but {missing[0]} is not; set it too")
    try:
        rank, size = int(env["RANK"]), int(env["WORLD_SIZE"])
        local_rank, local_size = int(env.get("LOCAL_RANK", 0)), int(env.get("LOCAL_WORLD_SIZE", 1))
        int(env["MASTER_PORT"])
    except ValueError:
        raise InputError("RANK, WORLD_SIZE and MASTER_PORT must be whole numbers") from None
    if not 0 <= rank < size:
        raise InputError(f"RANK is {rank}, but must be from 0 to WORLD_SIZE - 1 = {size - 1}")
    return Launch(rank, size, local_rank, local_size, _attempt_folder())


@dataclass(frozen=True)
class Master:
    """Where launched processes meet: MASTER_ADDR and MASTER_PORT."""

    name: str
    port: int
    #: Whether the launcher says that some agents are on other hosts.
    has_other_hosts: bool

    @classmethod
    def of_this_process(cls) -> "Master | None":
        """Returns None if no launcher has named one."""
        env = os.environ
        name, port = env.get("MASTER_ADDR"), env.get("MASTER_PORT", "")
        here, in_all = env.get("LOCAL_WORLD_SIZE", ""), env.get("WORLD_SIZE", "")
        has_other_hosts = here.isdecimal() and in_all.isdecimal() and int(here) < int(in_all)
        return cls(name, int(port), has_other_hosts) if name and port.isdecimal() else None

    def loopback_address(self) -> str | None:
        """Return the address to which the run is confined, or None if it may span hosts.

        Debian resolves a host's own name to 127.0.1.1, while other hosts reach it by that name.
        So a host's name confines a run only if the launcher knows of no other host.
        """
        if self.has_other_hosts and host.is_host_name(self.name):
            return None
        return host.loopback_address_of(self.name)


def run_name() -> str:
    """Return torchrun's --rdzv-id, whose default stands for a run without one too."""
    return os.environ.get("TORCHELASTIC_RUN_ID", "none")


def _attempt_folder() -> Path | None:
    # torchrun keeps each attempt's files in <a folder of its own>/attempt_<n>/<local rank>/.
    attempt = Path(os.environ.get("TORCHELASTIC_ERROR_FILE", "")).parent.parent
    return attempt if attempt.name.startswith("attempt_") and attempt.is_dir() else None
