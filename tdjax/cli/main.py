"""The `tdjax` command. JAX loads only once there is work for it."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import tdjax
from tdjax.cli import config
from tdjax.core.errors import InputError


def main(arguments: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    options = _parser().parse_args(arguments)
    try:
        options.command(options)
    except InputError as error:
        print(f"tdjax: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        print(f"tdjax: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("\ntdjax: interrupted.", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="tdjax", description="Linear TD learning in JAX.")
    parser.add_argument("--version", action="version", version=f"tdjax {tdjax.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    run = commands.add_parser("run", help="run a study, and write its results and report")
    run.add_argument("config", metavar="CONFIG", help="a TOML file, or a name from `tdjax list`")
    run.add_argument("--out", metavar="DIR", help="where to write (default: results/CONFIG)")
    run.add_argument(
        "--set",
        metavar="KEY=VALUE",
        action="append",
        default=[],
        help="change the config, as in seeds=5 or 'grid.lam=[0, 1]'; may be repeated",
    )
    run.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")
    run.set_defaults(command=_run)

    commands.add_parser("list", help="show the shipped configs").set_defaults(command=_list)
    return parser


def _list(options: argparse.Namespace) -> None:
    shipped = config.shipped()
    for name, path in shipped.items():
        print(f"{name:{max(map(len, shipped))}}  {config.read(path)[0].get('title', '')}")


def _run(options: argparse.Namespace) -> None:
    changes = dict(map(config.parse_change, options.set))
    path = config.find(options.config)
    out = Path(options.out or Path("results", path.stem))

    from tdjax.cli.study import run_study
    from tdjax.report.tables import summary

    study = run_study(path, out, changes=changes, overwrite=options.overwrite)
    print(summary(study))
    print(f"Wrote results.nc, summary.csv, plots and report.html to {out}")
