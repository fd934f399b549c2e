"""The program `reprolab`: parse its arguments, call a command, and report any error plainly.

Each command is the function `main` in the module of its name in `reprolab.commands`, and gets its
options as keyword arguments. Only that module is imported, so that the program starts quickly.

A spec is the YAML file that describes a study. Its sweep varies some fields, and each combination
of values is a case. A lab is a folder with specs, their results and an MLflow store. A finished
study has a record, the file record.json, which lists its settings, its metrics and its file hashes.

A study is run either by `reprolab run`, or by the pipeline tool DVC (`dvc repro`), which calls
`reprolab stage` for each phase. A network is a neural operator that the study trains on the PDE's
solutions, and a finding is a conclusion in the study's report.
"""

import argparse
import atexit
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from reprolab.base.interrupts import reliable_interrupts
from reprolab.base.machine import (
    ONE_THREAD_ENVIRONMENT,
    collect_garbage_rarely,
    mpi_ranks,
    skip_final_collection,
)
from reprolab.base.version import __version__
from reprolab.errors import DamagedFileError, InputError, ReprolabError, print_warnings_plainly
from reprolab.spec.resources.limits import AUDIT_TOLERANCE

type _Parser = argparse.ArgumentParser
type _Commands = argparse._SubParsersAction[argparse.ArgumentParser]

_STATUS_INTERRUPTED = 130  # by the shells' convention, 128 plus the number of SIGINT


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit status: 2 for bad input and 1 for other errors."""
    options = vars(_build_parser().parse_args(arguments))
    os.environ.update(ONE_THREAD_ENVIRONMENT)  # limits each numerical library to one thread
    # Less garbage collection makes the large libraries faster to import, and the exit faster too.
    collect_garbage_rarely()
    atexit.register(skip_final_collection)
    try:
        return _call_command(options.pop("command"), options)
    except ReprolabError as error:
        if os.environ.get("REPROLAB_TRACEBACK"):
            raise
        message = str(error)
        if isinstance(error, DamagedFileError):
            message += (
                "\nRun the study again (`dvc repro` or `reprolab run`), which remakes the files "
                "that are missing or damaged."
            )
        return _fail(message, error.exit_code)
    except ModuleNotFoundError as error:
        if os.environ.get("REPROLAB_TRACEBACK"):
            raise
        return _fail(f"{error}. Run `reprolab install` to add what is missing.")
    except BrokenPipeError:  # as under `| head`. Flushing at exit must not fail again
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        return _fail(f"{error.filename or 'reprolab'}: {error.strerror or error}")
    except MemoryError:
        return _fail("Out of memory. Finished work is kept; try fewer --workers or a coarser mesh.")
    except KeyboardInterrupt:
        message = "\nInterrupted. Finished work is kept; run the same command to resume."
        return _fail(message, _STATUS_INTERRUPTED)


def _call_command(name: str, options: dict[str, Any]) -> int:
    if "workers" in options and mpi_ranks() > 1:  # Commands with --workers start their own.
        raise InputError(
            f"reprolab was started as {mpi_ranks()} MPI ranks, but one solve uses one core. "
            "Start it once, without mpiexec, and give --workers N or --scheduler"
        )
    with reliable_interrupts(), warnings.catch_warnings():
        print_warnings_plainly()
        command = import_module(f"reprolab.commands.{name}")
        return int(command.main(**options) or 0)


def _fail(message: str, status: int = 1) -> int:
    print(message, file=sys.stderr)
    return status


def _build_parser() -> _Parser:
    parser = argparse.ArgumentParser(
        prog="reprolab",
        description="Neural-operator studies that people can trust and repeat. A study is "
        "described by a spec, a YAML file, and a lab is the folder that holds specs and results.",
    )
    parser.add_argument("--version", action="version", version=f"reprolab {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_study_commands(commands)
    _add_prediction_commands(commands)
    _add_checking_commands(commands)
    _add_setup_commands(commands)
    return parser


def _add_study_commands(commands: _Commands) -> None:
    check = _add_command(commands, "check", "validate specs, and print their cases and costs")
    check.add_argument("specs", nargs="+", type=Path, metavar="SPEC", help="a spec file")
    _add_set_option(check)

    run = _add_command(commands, "run", "run a study into results/<name>/, without DVC")
    run.add_argument("spec", type=Path, metavar="SPEC", help="a spec file, named <name>.yaml")
    _add_set_option(run)
    _add_worker_options(run)
    run.add_argument(
        "--until",
        default="report",
        metavar="PHASE",
        help="stop after this phase: data, train, evaluate, optimize, propagate or infer",
    )
    run.add_argument(
        "--details", action="store_true", help="also print every finding and the main tables"
    )

    tables = _add_command(commands, "tables", "rebuild and print the tables, from MLflow's runs")
    tables.add_argument(
        "studies", nargs="*", metavar="STUDY", help="a name (default: each study that has been run)"
    )

    compare = _add_command(
        commands, "compare", "set studies side by side: their settings, errors and costs"
    )
    compare.add_argument(
        "studies",
        nargs="+",
        metavar="STUDY",
        help="a name, a results folder or a record.json. The others are compared with the first",
    )

    ui = _add_command(commands, "ui", "browse this lab's runs in MLflow, served on 127.0.0.1")
    ui.add_argument(
        "--port", type=_positive_integer, default=5000, help="the port (default: %(default)s)"
    )


def _add_prediction_commands(commands: _Commands) -> None:
    inputs_help = "a file of the PDE's inputs: CSV, NumPy, HDF5, MATLAB or torch"

    predict = _add_command(commands, "predict", "predict solutions with a trained network")
    predict.add_argument("results", type=Path, metavar="RESULTS", help="a study's results folder")
    predict.add_argument("m", type=Path, metavar="M", help=inputs_help)
    _add_correction_options(
        predict, "the network's case in the sweep (default: best in validation)"
    )
    predict.add_argument(
        "--correct",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="correct the predictions (the default), or not",
    )

    correct = _add_command(
        commands, "correct", "correct any model's predictions by Newton's method"
    )
    correct.add_argument("spec", type=Path, metavar="SPEC", help="a spec file or a results folder")
    correct.add_argument("m", type=Path, metavar="M", help=inputs_help)
    correct.add_argument("guess", type=Path, metavar="GUESS", help="a file of the predictions")
    _add_correction_options(correct, "the case, if the sweep changes the problem")

    export = _add_command(
        commands, "export", "write a trained network or its samples for use without reprolab"
    )
    export.add_argument("results", metavar="RESULTS", help="a study's results folder, or its name")
    export.add_argument(
        "--model", type=Path, metavar="FILE", help="write the network, to a .onnx or .pt2 file"
    )
    export.add_argument(
        "--data", type=Path, metavar="FILE", help="write the samples, to a .h5 file"
    )
    export.add_argument(
        "--number",
        type=_positive_integer,
        help="the network's case in the sweep (default: best in validation)",
    )


def _add_checking_commands(commands: _Commands) -> None:
    audit = _add_command(commands, "audit", "check that a data set's solutions solve the PDE")
    audit.add_argument("spec", type=Path, metavar="SPEC", help="a spec file that has data.path")
    _add_set_option(audit)
    audit.add_argument(
        "--tolerance",
        type=float,
        default=AUDIT_TOLERANCE,
        help="exit with 1 if any solution's relative distance from the finite element solution "
        "is above this fraction (default: %(default)s)",
    )
    audit.add_argument(
        "--number", type=_positive_integer, help="the case, if the sweep changes the problem"
    )
    audit.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="a .csv file for every row's distance"
    )

    verify = _add_command(commands, "verify", "check a study's files, recompute it and compare")
    verify.add_argument("study", metavar="STUDY", help="a name, a results folder or a record.json")
    _add_worker_options(verify)
    verify.add_argument(
        "--all",
        dest="everything",
        action="store_true",
        help="recompute every case, not only the network with the fewest samples",
    )
    verify.add_argument(
        "--against",
        type=Path,
        metavar="RECORD",
        help="also compare with this record of the same study (default: records/<name>.json)",
    )
    verify.add_argument("--details", action="store_true", help="also print every comparison")


def _add_setup_commands(commands: _Commands) -> None:
    init = _add_command(commands, "init", "make a new lab, with an example spec, git and DVC")
    init.add_argument("directory", type=Path, metavar="DIR", help="the lab's folder")

    install = _add_command(
        commands, "install", "install the dependencies beside an existing DOLFINx"
    )
    install.add_argument(
        "extras",
        nargs="*",
        metavar="EXTRA",
        help="fno, for Fourier operators, or onnx, for export to ONNX",
    )

    schema = _add_command(commands, "schema", "print the JSON Schema of specs, for an editor")
    schema.add_argument("--markdown", action="store_true", help="print the reference page instead")

    stage = _add_command(commands, "stage", "run one stage of dvc.yaml; only DVC calls this")
    stage.add_argument("phase", help="the name of the stage")
    _add_worker_options(stage)


def _add_command(commands: _Commands, name: str, summary: str) -> _Parser:
    return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)


def _add_set_option(command: _Parser) -> None:
    command.add_argument(
        "--set",
        dest="settings",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a field of the spec, as in data.samples=64; may be repeated",
    )


def _add_worker_options(command: _Parser) -> None:
    command.add_argument(
        "--workers",
        type=_positive_integer,
        default=os.environ.get("REPROLAB_WORKERS") or None,
        help="the number of local processes (default: $REPROLAB_WORKERS, or the cores, up to 8)",
    )
    command.add_argument(
        "--scheduler",
        default=os.environ.get("REPROLAB_SCHEDULER") or None,
        metavar="ADDRESS",
        help="a Dask scheduler to use instead of local processes (default: $REPROLAB_SCHEDULER)",
    )


def _add_correction_options(command: _Parser, number_help: str) -> None:
    command.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="FILE",
        help="the file to write: .npy, .npz, .csv, .vtu or .xdmf",
    )
    command.add_argument("--number", type=_positive_integer, help=number_help)
    command.add_argument(
        "--tolerance",
        type=float,
        help="correct until the estimated relative error is below this fraction (default: stop "
        "at the first reliable correction)",
    )
    command.add_argument(
        "--bound", action="store_true", help="also give a guaranteed bound on the energy-norm error"
    )
    command.add_argument(
        "--axes", help="the order of the axes in arrays that are shaped like the grid, such as xy"
    )


def _positive_integer(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number, 1 or more, not '{text}'")
    return int(text)
