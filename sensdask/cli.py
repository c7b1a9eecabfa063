"""The command line. Each command imports what it needs, so that --help answers at once."""

import argparse
import codecs
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sensdask.errors import SensdaskError, SensdaskWarning, SettingsError
from sensdask.results.text import encodable
from sensdask.version import __version__

BAD_INPUT = 2
INTERRUPTED = 130
BROKEN_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    codecs.register_error("sensdask.spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="sensdask.spell")
    with warnings.catch_warnings():
        warnings.simplefilter("default", SensdaskWarning)
        warnings.showwarning = _show_warning
        try:
            arguments.command(arguments)
            sys.stdout.flush()
        except SensdaskError as error:
            print(f"error: {error}", file=sys.stderr)
            return BAD_INPUT
        except KeyboardInterrupt:
            return INTERRUPTED
        except BrokenPipeError:
            # Or Python would complain when it flushes standard output on its way out.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return BROKEN_PIPE
    return 0


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return encodable(error.object[error.start : error.end], "ascii"), error.end


def _show_warning(message: Warning | str, *details: Any, **more_details: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sensdask",
        description="Parameter sensitivities of stochastic reaction networks, with error bars.",
    )
    parser.add_argument("--version", action="version", version=f"sensdask {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, function: Any, summary: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=summary, description=summary)
        subparser.set_defaults(command=function)
        return subparser

    run = command("run", _run, "run a sweep file, or resume it, and print the results")
    run.add_argument("sweep_file", metavar="SWEEP.toml", type=Path)
    run.add_argument(
        "--store", metavar="PATH", help="default: the file's `store`, else ./SWEEP.zarr"
    )
    where = run.add_mutually_exclusive_group()
    where.add_argument("--workers", metavar="N", help="local threads; default: one per core")
    where.add_argument(
        "--scheduler", metavar="ADDRESS", help="a running Dask scheduler's address or file"
    )
    where.add_argument(
        "--cluster", metavar="SYSTEM", help="start workers on slurm, pbs, sge or lsf"
    )
    run.add_argument("--jobs", metavar="N", help="with --cluster: the most batch jobs at a time")

    show = command("show", _show, "print the results in a store")
    show.add_argument("store", metavar="STORE")
    show.add_argument("--csv", action="store_true", help="every variable, at full precision")

    plot = command("plot", _plot, "draw the plots that suit a store")
    plot.add_argument("store", metavar="STORE")
    plot.add_argument("--out", metavar="FILE", type=Path, required=True, help="such as plot.png")

    check = command("check", _check, "print what sensdask understands of a model")
    check.add_argument("model", metavar="MODEL", help="a bundled name, or an SBML or Antimony file")
    check.add_argument(
        "--system-size", metavar="SIZE", type=float, help="molecules per unit of amount"
    )
    check.add_argument(
        "--signed-rates", action="store_true", help="a negative rate runs its reaction backwards"
    )
    return parser


def _run(arguments: argparse.Namespace) -> None:
    from sensdask.analysis.tables import format_table
    from sensdask.interface.functions import FailedJobs, run_sweep
    from sensdask.interface.sweep_file import read_sweep_file

    options = {
        name: getattr(arguments, name) for name in ("workers", "scheduler", "cluster", "jobs")
    }
    where = {name: value for name, value in options.items() if value is not None}
    if "jobs" in where and "cluster" not in where:
        raise SettingsError(
            "--jobs limits the batch jobs of --cluster. For threads, use --workers."
        )
    model, keywords = read_sweep_file(arguments.sweep_file)
    if (workers := keywords.pop("workers", None)) is not None and not where:
        where["workers"] = workers
    if arguments.store is not None:
        keywords["store"] = arguments.store
    keywords.setdefault("store", f"{arguments.sweep_file.stem}.zarr")
    try:
        print(format_table(run_sweep(model, keywords, where), sys.stdout.encoding), flush=True)
    except FailedJobs as error:
        if error.results is not None and error.results["samples"].any():
            print(format_table(error.results, sys.stdout.encoding), flush=True)
        raise
    print(f"The results are in {keywords['store']}.", file=sys.stderr)


def _show(arguments: argparse.Namespace) -> None:
    from sensdask.analysis.tables import format_csv, format_table
    from sensdask.results.store import open_results

    results = open_results(arguments.store)
    text = format_csv(results) if arguments.csv else format_table(results, sys.stdout.encoding)
    print(text.rstrip("\n"))
    for failure in results.attrs["failures"].splitlines():
        _show_warning(failure)


def _plot(arguments: argparse.Namespace) -> None:
    from sensdask.analysis.plots import save_overview
    from sensdask.results.store import open_results

    save_overview(open_results(arguments.store), arguments.out)
    print(f"The plot is in {arguments.out}.", file=sys.stderr)


def _check(arguments: argparse.Namespace) -> None:
    from sensdask.model.loading import load_model

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SensdaskWarning)  # the description lists them
        model = load_model(
            arguments.model, system_size=arguments.system_size, signed_rates=arguments.signed_rates
        )
    print(model.describe())
