"""The ``spikelatent`` command."""

import argparse
import glob
import re
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import NoReturn

from spikeinterface.core import set_global_job_kwargs

from .reports.demo import run_demo
from .reports.screen import run_screen
from .wells.plates import DEFAULT_BIN_MS

_FAILED, _MISUSED, _PARTLY_DONE, _INTERRUPTED = 1, 2, 3, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(_MISUSED, f"spikelatent: error: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="spikelatent", description="Learned representations of spiking data.")
    parser.add_argument("--version", action="version", version=f"spikelatent {version('spikelatent')}")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="run all five methods on generated data, and write a report")
    screen = commands.add_parser(
        "screen",
        help="embed the wells of plate files, and find the treatments that act",
        epilog="If some files cannot be used, they are named, the others' results are written, and the exit status is 3.",
    )
    for command in (demo, screen):
        command.add_argument("--output", type=Path, required=True, metavar="DIR", help="folder for the results")
        command.add_argument("--overwrite", action="store_true", help="replace earlier results in that folder")
        command.add_argument("--seed", type=int, default=0, help="default: 0")
        command.add_argument("--quiet", action="store_true", help="show no progress bars")
    screen.add_argument(
        "files", nargs="+", metavar="FILES", help="Axion spike lists, MEA HDF5 files, or tables of spikes"
    )
    screen.add_argument(
        "--plate-map", type=Path, metavar="FILE", help="CSV or xlsx with the treatment of each well, for all plates"
    )
    screen.add_argument(
        "--model", type=Path, metavar="FILE", help="apply the model of an earlier screen, instead of training"
    )
    screen.add_argument(
        "--control",
        metavar="NAME",
        help="the controls' treatment; default: as marked, or control, vehicle, DMSO, untreated",
    )
    screen.add_argument(
        "--hits-by-plate", action="store_true", help="test each file apart, as repeated recordings of one plate need"
    )
    screen.add_argument("--bin-ms", type=float, metavar="MS", help=f"default: the model's, or {DEFAULT_BIN_MS:g}")
    screen.add_argument("--duration-s", type=float, metavar="S", help="of every recording; default: from each file")
    screen.add_argument("--n-wells", type=int, metavar="N", help="of every plate; default: from each file")
    screen.add_argument(
        "--n-jobs", type=int, default=1, metavar="N", help="plates at a time; -1 for all cores; default: 1"
    )
    return parser


def _say(kind: str, message: object) -> None:
    text = " ".join(str(message).split())
    for argument in ("duration_s", "n_wells", "bin_ms"):  # the library's messages name them as in Python
        text = re.sub(rf"(?<= ){argument}\b", "--" + argument.replace("_", "-"), text)
    print(f"spikelatent: {kind}: {text}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    options = vars(_parser().parse_args(arguments))
    set_global_job_kwargs(progress_bar=not options.pop("quiet"))
    skipped: list[str] = []
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            if options.pop("command") == "demo":
                report = run_demo(**options)
            else:
                # Windows leaves wildcards to the program.
                names = [
                    name
                    for given in options.pop("files")
                    for name in ([] if Path(given).exists() else sorted(glob.glob(given))) or [given]
                ]
                report, skipped = run_screen([Path(name) for name in names], **options)
    except (ValueError, TypeError, OSError, FloatingPointError, MemoryError) as error:
        _say("error", str(error) or type(error).__name__)
        return _FAILED
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return _INTERRUPTED
    for problem in skipped:
        _say("skipped", problem)
    print(f"Wrote {report}")
    return _PARTLY_DONE if skipped else 0
