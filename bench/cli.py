"""The `zoro-bench` command."""

import importlib
import pkgutil
import sys
from collections.abc import Sequence

import click

import zoro

from . import _experiments

__all__ = ["main"]


class _Experiments(click.Group):
    """One command for each experiment's module, which is imported only when it is needed."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        names = (module.name for module in pkgutil.iter_modules(_experiments.__path__))
        return [name for name in names if not name.startswith("_")]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        return importlib.import_module(f"{_experiments.__name__}.{cmd_name}").command


@click.group(
    cls=_Experiments,
    no_args_is_help=False,
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(zoro.__version__, message="%(version)s")
def _bench() -> None:
    """The zoRO paper's experiments, and others, on zoro."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `zoro-bench`.

    Args:
        arguments: The words of the command line. By default they are those of the process.

    Returns:
        The exit status: 0 after a run, 1 after an error and 130 after Ctrl-C.

    Raises:
        SystemExit: With 0 after `--help` or `--version`, and with 2 for a wrong argument.
    """
    try:
        status = _bench.main(arguments, "zoro-bench", standalone_mode=False)
    except click.ClickException as mistake:
        mistake.show()
        raise SystemExit(mistake.exit_code) from None
    except click.Abort:
        print("zoro-bench: interrupted", file=sys.stderr)
        return 130
    except (zoro.ZoroError, OSError) as error:
        print(f"zoro-bench: {error}", file=sys.stderr)
        return 1
    if status is not None:
        raise SystemExit(status)
    return 0
