"""The `dasknys` command's arguments and errors. It imports nothing heavy until they are parsed."""

import argparse
import os
import re
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import dasknys

_MISTAKES = ValueError, TypeError, OSError, ImportError, MemoryError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"dasknys: error: {message}. See '{self.prog} --help'.\n")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading FILE (each is detected if left out)")
    group.add_argument("--format", help="npy, npz, zarr, hdf5, mat, mtx, bin or text")
    group.add_argument("--key", help="which matrix, if FILE holds several")
    group.add_argument(
        "--shape", type=int, nargs=2, metavar=("ROWS", "COLUMNS"), help="of a .bin file"
    )
    group.add_argument("--delimiter", help="between the cells of a table")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    either = argparse.BooleanOptionalAction
    group.add_argument("--header", action=either, help="the table has column labels")
    group.add_argument("--index", action=either, help="the table has row labels")
    group.add_argument("--skip-rows", type=int, metavar="N", help="lines to ignore at the top")
    group.add_argument("--encoding", help="of a text file")


def _add_mpi(group: Any) -> None:
    group.add_argument("--interface", help="with MPI: the network interface, such as ib0")
    group.add_argument("--protocol", choices=["tcp", "ucx", "tls"], help="with MPI")
    group.add_argument("--gpu", action="store_true", help="compute on GPUs")


def _add_job(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(name, help=summary, description=summary)
    parser.add_argument(
        "file", metavar="FILE", help="the matrix; with --kernel, a point in each row"
    )
    parser.add_argument("-r", type=int, required=name == "sketch", help="the columns of the sketch")
    parser.add_argument("-o", "--output", metavar="STORE", help="save the result as a Zarr store")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result there")
    parser.add_argument("--seed", type=int, help="drawn and printed if left out")
    parser.add_argument(
        "--distribution",
        default="auto",
        choices=["auto", "rademacher", "gaussian", "uniform", "sparse"],
    )
    parser.add_argument("--kernel", choices=["rbf", "linear", "laplacian", "polynomial"])
    parser.add_argument("--sigma", type=float, help="the kernel's width")
    _add_reading(parser)
    group = parser.add_argument_group("where to run (by default, on this process's threads)")
    place = group.add_mutually_exclusive_group()
    place.add_argument("--workers", type=int, metavar="N", help="start N local workers")
    place.add_argument("--scheduler", metavar="ADDRESS_OR_FILE", help="use a running cluster")
    place.add_argument("--mpi", action="store_true", help="use the ranks of mpirun or srun")
    _add_mpi(group)
    return parser


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="dasknys", description="Random sketching and Nyström approximation.")
    parser.add_argument("--version", action="version", version=dasknys.__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    nystrom = _add_job(commands, "nystrom", "approximate a symmetric matrix")
    nystrom.add_argument(
        "--tol", type=float, help="the relative error to reach; -r is then a ceiling"
    )
    nystrom.add_argument(
        "--columns", choices=["pivoted", "uniform"], help="choose columns in place of a sketch"
    )
    sketch = _add_job(commands, "sketch", "multiply a matrix by a random one")
    sketch.add_argument("--side", default="right", choices=["right", "left"])

    plan = commands.add_parser("plan", help="cost a job without running it")
    plan.add_argument("-n", type=int, required=True, help="the side of the matrix")
    plan.add_argument("-r", type=int, required=True, help="the columns of the sketch")
    plan.add_argument("--workers", type=int, required=True, metavar="P")
    plan.add_argument("--sketch", action="store_true", help="plan the first product alone")
    for command in (nystrom, plan):
        command.add_argument("--algorithm", default="auto", choices=["auto", "no-redist", "redist"])

    info = commands.add_parser("info", help="describe a saved result")
    info.add_argument("store", metavar="STORE")
    for command in (nystrom, sketch, plan, info):
        command.add_argument("--json", action="store_true", help="print JSON, for programs")

    cluster = commands.add_parser("cluster", help="keep a cluster up inside mpirun or srun")
    cluster.add_argument(
        "--scheduler-file", required=True, metavar="FILE", help="for clients to use"
    )
    _add_mpi(cluster)
    return parser


def _as_flags(message: str) -> str:
    """Errors name Python's arguments; on the command line they should name its flags."""
    message = re.sub(r"\b(header|index|overwrite)=True", r"--\1", message)
    message = re.sub(r"\b(header|index)=False", r"--no-\1", message)
    message = message.replace("shape=(rows, columns)", "--shape ROWS COLUMNS")
    options = "format|key|shape|delimiter|decimal|header|index|skip_rows|encoding"
    message = re.sub(
        rf"\b({options})=(?=(['0-9])?)",
        lambda found: f"--{found[1].replace('_', '-')}{' ' * bool(found[2])}",
        message,
    )
    message = message.replace("sketch()", "'dasknys sketch'").replace("kernel_matrix()", "--kernel")
    return " ".join(message.split())


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"dasknys: warning: {_as_flags(str(message))}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    previous = signal.getsignal(signal.SIGTERM)
    # SIGTERM should clean up as Ctrl-C does; but an MPI launcher ends all ranks at once itself.
    if options.command != "cluster" and not getattr(options, "mpi", False):
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        from dasknys._cli import commands

        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            getattr(commands, options.command)(options)
    except KeyboardInterrupt:
        print("dasknys: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (*_MISTAKES, dasknys.ClusterError) as error:
        print(f"dasknys: error: {_as_flags(str(error))}", file=sys.stderr)
        return 1
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0
