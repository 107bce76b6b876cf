"""The `zoro-bench` command."""

import argparse
import importlib
import json
import math
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import zoro


def _whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(
                f"must be a whole number of at least {least}, not {text!r}"
            )
        return int(text)

    return parse


def _sizes(text: str) -> list[int]:
    first, _, last = text.partition("-")
    start = _whole(1)(first)
    return list(range(start, _whole(start)(last or first) + 1))


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="zoro-bench", description="The zoRO paper's experiments, on zoro."
    )
    parser.add_argument("--version", action="version", version=zoro.__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="command")

    def command(name: str, what: str) -> Callable[..., None]:
        sub = commands.add_parser(name, help=what, description=what)
        sub.add_argument(
            "--json", nargs="?", const="-", metavar="FILE",
            help="also write the results to FILE; without FILE, print them in place of the tables",
        )  # fmt: skip

        def option(flag: str, kind: Any, default: Any, text: str, metavar: str = "N") -> None:
            if kind is bool:
                sub.add_argument(flag, action="store_true", help=text)
                return
            several = isinstance(default, list)
            shown = (" ".join(map(str, default)) or "none") if several else default
            sub.add_argument(
                flag, type=kind, default=default, nargs="+" if several else None, metavar=metavar,
                help=f"{text} (default: {shown})",
            )  # fmt: skip

        if name != "info":
            option("--out", Path, Path("figures"), "the folder for the figures", "DIR")
        return option

    option = command("robot", "Drive the robot past its obstacles: collisions, and the time split.")
    option("--seeds", _whole(1), 20, "closed loops per controller")
    option("--repeats", _whole(1), 2, "timed runs per variant; the paper has 50")
    option("--riccati", bool, False, "add a controller with Riccati gains")

    option = command("chain", "Time per OCP against the number of masses in the hanging chain.")
    option("--masses", _whole(3), [3, 4, 5, 6], "the chains")
    option("--naive", _whole(0), 4, "run the naive variant up to this many masses")
    option("--samples", _whole(1), 25, "samples of 0.2 s in the closed loop")

    option = command("kernel", "Time one update beside acados's own and NumPy's.")
    option("--masses", _whole(3), [3, 5, 7, 11], "the chains, besides the robot")
    option("--calls", _whole(1), 2000, "timed calls per contender")
    option("--horizons", _whole(2), [40, 100, 200, 400], "the horizons for the scaling in N")
    option("--sweep", _sizes, [], "instead, time these nx (as in 1-128) on two kernels", "NX")

    option = command(
        "optimality", "Cost gap and time of plain and corrected zoRO, naive and IPOPT."
    )
    option("--noise", _positive, [1.0, 2.0, 4.0], "the factors on W and P0", "LEVEL")
    option("--masses", _whole(3), 4, "the larger chain, solved without IPOPT")
    option("--repeats", _whole(1), 2, "solves per method, of which the fastest counts")

    command("info", "Say which acados, BLASFEO and kernel are in use.")
    return parser


def _run(options: argparse.Namespace) -> None:
    from . import _report

    if options.json not in (None, "-") and not os.access(Path(options.json).parent, os.W_OK):
        raise OSError(f"cannot write to {options.json}")  # better now than after the run
    if options.command == "info":
        table = _report.Table("info", "In use", {"item": ("item", ""), "value": ("value", "")})
        for item, value in _report.environment().items():
            table.add(item, ", ".join(value) if isinstance(value, list) else str(value))
        report = _report.Report([table])
    else:
        options.out.mkdir(parents=True, exist_ok=True)
        with _report.acados_silenced():
            report = importlib.import_module(f"._run_{options.command}", __package__).run(options)

    if options.json != "-":
        _report.show(report)
    if options.json:
        given = {k: v for k, v in vars(options).items() if k not in ("command", "json", "out")}
        text = json.dumps(_report.as_json(options.command, given, report), indent=2) + "\n"
        (sys.stdout.write if options.json == "-" else Path(options.json).write_text)(text)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `zoro-bench` with these arguments, or the process's. Returns the exit status."""
    options = _parser().parse_args(arguments)
    try:
        _run(options)
    except KeyboardInterrupt:
        print("\nzoro-bench: interrupted", file=sys.stderr)
        return 130
    except (zoro.ZoroError, OSError) as error:
        print(f"zoro-bench: {error}", file=sys.stderr)
        return 1
    return 0
