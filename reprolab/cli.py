"""The command line. Each command is the `main` function of its module in `commands`."""

import argparse
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

import reprolab
from reprolab.errors import DamagedFileError, ReprolabError

PHASES = ("plan", "data", "train", "evaluate", "optimize", "report")


def main(arguments: Sequence[str] | None = None) -> int:
    options = vars(_parser().parse_args(arguments))
    # Before numpy loads: parallel work is done by processes.
    os.environ.update(
        dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    )
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return int(
            import_module(f"reprolab.commands.{options.pop('command')}").main(**options) or 0
        )
    except ReprolabError as error:
        if os.environ.get("REPROLAB_TRACEBACK"):
            raise
        print(error, file=sys.stderr)
        if isinstance(error, DamagedFileError):
            print(
                "Run the study again (`dvc repro` or `reprolab run`): it remakes what is not "
                "sound.",
                file=sys.stderr,
            )
        return error.exit_code
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        print(f"{error.filename or 'reprolab'}: {error.strerror or error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(
            "\nInterrupted. Finished work is kept: run the same command to go on.", file=sys.stderr
        )
        return 130


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number, 1 or more, not '{text}'")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="reprolab", description="Neural-operator studies that people can trust and repeat."
    )
    parser.add_argument("--version", action="version", version=f"reprolab {reprolab.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, summary: str, *parents: argparse.ArgumentParser
    ) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=summary, description=summary, parents=parents, allow_abbrev=False
        )

    settings, compute = (argparse.ArgumentParser(add_help=False) for _ in range(2))
    settings.add_argument(
        "--set",
        dest="settings",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a field of the spec; may be repeated",
    )
    compute.add_argument(
        "--workers",
        type=_positive,
        default=os.environ.get("REPROLAB_WORKERS") or None,
        help="local processes (default: $REPROLAB_WORKERS, or the cores, up to 8)",
    )
    compute.add_argument(
        "--scheduler",
        default=os.environ.get("REPROLAB_SCHEDULER") or None,
        metavar="ADDRESS",
        help="a Dask scheduler to use instead (default: $REPROLAB_SCHEDULER)",
    )

    check = command("check", "validate specs, and print each sweep and what it will cost", settings)
    check.add_argument("specs", nargs="+", type=Path, metavar="SPEC")
    run = command(
        "run", "run all phases of a study into results/<name>/, without DVC", settings, compute
    )
    run.add_argument("spec", type=Path, metavar="SPEC")
    run.add_argument("--until", choices=PHASES[1:], default="report", help="stop after this phase")
    tables = command("tables", "rebuild the tables from the tracked runs")
    tables.add_argument(
        "studies", nargs="*", metavar="STUDY", help="default: every study that has been run"
    )
    ui = command("ui", "serve the MLflow UI for this lab's runs, on loopback")
    ui.add_argument("--port", type=_positive, default=5000)
    stage = command("stage", "one stage of dvc.yaml; DVC calls this", compute)
    stage.add_argument("phase", choices=(*PHASES, "summary"))
    return parser
