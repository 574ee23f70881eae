"""The entry point. A subcommand's module is imported only when it is asked for, so each starts quickly."""

import errno
import importlib.metadata
import io
import os
import sys
from typing import Annotated

import typer

from ssr.adapters.phrases import printable
from ssr.config.errors import InputError

COMMANDS = ("demo", "init", "check", "plan", "study", "run", "simulate", "status", "operate", "replay")


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"ssr-controller {importlib.metadata.version('ssr-controller')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Bring a distribution feeder back after a blackout, one checked step at a time."""


def build(names: tuple[str, ...] = COMMANDS) -> typer.Typer:
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(_root)
    for name in names:
        command = getattr(importlib.import_module(f"ssr.adapters.cli.{name}"), name)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def main() -> None:
    # The matrices are small and sparse: more threads only contend with the solver.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    asked = tuple(name for name in sys.argv[1:2] if name in COMMANDS)
    try:
        build(asked or COMMANDS)(prog_name="ssr")
    except InputError as error:
        for problem in error.problems:
            print(f"error: {printable(problem)}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        if error.errno not in (errno.ENAMETOOLONG, errno.ELOOP):
            raise
        print(f"error: {printable(str(error.filename)):.200}: {error.strerror}", file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    main()
