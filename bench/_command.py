"""Makes a command of an experiment, and the kinds of value that its options take."""

import inspect
import json
import math
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ._reporting import Report, acados_silenced, as_json, show


class AtLeast(click.ParamType):  # type: ignore[type-arg]  # not generic in click 8.1
    """A whole number with a lower limit."""

    name = "n"

    def __init__(self, least: int) -> None:
        self.least = least

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        if not str(value).isdecimal() or int(value) < self.least:
            self.fail(f"must be a whole number of at least {self.least}, not {value!r}", param, ctx)
        return int(value)


class Positive(click.ParamType):  # type: ignore[type-arg]  # not generic in click 8.1
    """A finite number above zero. Click's own range lets NaN pass."""

    name = "number"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        number = click.FLOAT.convert(value, param, ctx)
        if not 0 < number < math.inf:
            self.fail(f"must be a positive number, not {value!r}", param, ctx)
        return number


class Span(click.ParamType):  # type: ignore[type-arg]  # not generic in click 8.1
    """The sizes from one to another, as in 1-128, or a single one."""

    name = "nx"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> list[int]:
        first, _, last = value.partition("-")
        start = AtLeast(1).convert(first, param, ctx)
        return list(range(start, AtLeast(start).convert(last or first, param, ctx) + 1))


class _Command(click.Command):
    """Also reads two forms that click does not: `--masses 3 4 5`, and a flag cut short."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        known = {flag: option for option in self.get_params(ctx) for flag in option.opts}
        given: dict[str, list[str]] = {"": []}
        words = given[""]
        for word in args:
            if word.startswith("--"):
                flag, equals, value = word.partition("=")
                longer = [name for name in known if name.startswith(flag)]
                flag = longer[0] if len(longer) == 1 else flag
                words = given[flag] = [flag + equals + value]  # of two uses, the last counts
            elif word != "-h" and len(words) > 1 and words[0] in known and known[words[0]].multiple:
                words += [words[0], word]
            else:
                words.append(word)
        return super().parse_args(ctx, [word for words in given.values() for word in words])


def experiment(run: Callable[..., Report]) -> click.Command:
    """The command that runs this function and shows its report.

    The function's docstring is the help, and its `click.option`s are the options. All commands
    have `--json`. One that draws figures takes the argument `out`, and so gains `--out`.
    """
    command = click.command(cls=_Command)(run)
    if "out" in inspect.signature(run).parameters:
        click.option(
            "--out", type=Path, default="figures", metavar="DIR", help="The folder for the figures."
        )(command)
    click.option(
        "--json", "file", is_flag=False, flag_value="-", metavar="[FILE]",
        help="Also write the results to FILE; without FILE, print them in place of the tables.",
    )(command)  # fmt: skip

    def run_and_report(file: str | None, **options: Any) -> None:
        if file not in (None, "-") and not os.access(Path(str(file)).parent, os.W_OK):
            raise OSError(f"cannot write to {file}")  # better now than after the run
        if "out" in options:
            options["out"].mkdir(parents=True, exist_ok=True)
        with acados_silenced():
            report = run(**options)
        if file != "-":
            show(report)
        if file:
            options.pop("out", None)
            record = as_json(str(click.get_current_context().info_name), options, report)
            text = json.dumps(record, indent=2) + "\n"
            (sys.stdout.write if file == "-" else Path(file).write_text)(text)

    command.callback = run_and_report
    return command
