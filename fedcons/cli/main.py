"""The `fedcons` command: its arguments, and turning failures into one line and a status."""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module

from fedcons import __version__
from fedcons.cli.status import discard_stdout, explain_failure
from fedcons.report import console

#: This module runs every command that takes a recipe, by starting its agents.
_LAUNCHER = "fedcons.cli.launching.start"


@dataclass
class _Command:
    """One subcommand, as `--help` lists it. Its module is imported only if it is chosen."""

    purpose: str
    usage: str = "[RECIPE] [key=value ...]"
    #: The module whose `run(command, words)` carries it out.
    module: str = _LAUNCHER


_COMMANDS = {
    "train": _Command("train one model on all agents' data"),
    "compare": _Command("run several optimizers on one problem"),
    "check": _Command("test links, files and columns, and list what would leave"),
    "describe": _Command("print pooled counts, means and levels"),
    "predict": _Command(
        "print a run's predictions as CSV",
        usage="RUN FILE [data.encoding=...]",
        module="fedcons.cli.predict",
    ),
    "key": _Command(
        "make a key and a certificate for a site of a study",
        usage="NAME",
        module="fedcons.cli.key",
    ),
    "recipes": _Command(
        "list the shipped recipes, or print one",
        usage="[NAME]",
        module="fedcons.cli.recipes",
    ),
}
_EPILOG = """\
examples:
  fedcons train breast_cancer
  fedcons train data.files=[a.csv,b.csv] data.target=outcome model.kind=logistic
  torchrun --nproc-per-node 4 -m fedcons train recipe.yaml

RECIPE is a YAML file or a shipped name. `fedcons train --help` lists the keys.
Exit status: 0 converged, 2 bad input, 3 not converged, 4 an agent or link was lost.
"""


class _HelpWithKeys(argparse.Action):
    """A `--help` that also lists a recipe's keys, which it imports only when it is asked to."""

    def __call__(self, parser: argparse.ArgumentParser, *args: object, **kwargs: object) -> None:
        parser.epilog = import_module(_LAUNCHER).keys_help()
        parser.print_help()
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fedcons",
        description="One model from data that stays where it is.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"fedcons {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in _COMMANDS.items():
        takes_recipe = command.module == _LAUNCHER
        subparser = subparsers.add_parser(
            name,
            usage=f"fedcons {name} {command.usage}",
            help=command.purpose,
            description=command.purpose,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            add_help=not takes_recipe,
        )
        subparser.add_argument("words", nargs="*", help=argparse.SUPPRESS)
        if takes_recipe:
            subparser.add_argument(
                "-h", "--help", action=_HelpWithKeys, nargs=0, help="list the keys"
            )
    return parser


def run(argv: Sequence[str]) -> int:
    """Run the command that the arguments name, and return its exit status."""
    arguments = _parser().parse_args(argv)
    try:
        module = import_module(_COMMANDS[arguments.command].module)
        return int(module.run(arguments.command, arguments.words))
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        discard_stdout()
        return 0
    except BaseException as error:
        expected = explain_failure(error)
        if expected is None:
            raise
        console.complain(expected.message, always=True)
        return expected.status


def main() -> None:
    """The entry point of `fedcons` and of `python -m fedcons`."""
    status = run(sys.argv[1:])
    # Only a command that has imported this module can have started a server to fork agents from.
    spawn = sys.modules.get("fedcons.network.spawn")
    if spawn is not None:
        spawn.cool_down()
    sys.exit(status)
