"""The `rigor` command: its arguments, and the exit status of each kind of failure."""

from __future__ import annotations

import argparse
import gc
import io
import logging
import os
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NoReturn, TextIO

from rigor import __version__
from rigor.cli import commands, simulation
from rigor.cli.check import check, print_failure_as_json
from rigor.cli.statuses import BAD_INPUT, BROKEN_PIPE, INTERNAL_ERROR, INTERRUPTED, VERDICT_STATUSES
from rigor.errors import InputError
from rigor.runtime.blas import limit_for_good
from rigor.runtime.pool import LostWorkersError
from rigor.runtime.terminal import complain, escaped

# The libraries make about this many objects as they load, and hardly any garbage.
_OBJECTS_AT_START = 150_000
# These log tracebacks of a lost connection, which the command reports in a line of its own.
_CLUSTER_LOGS = ("distributed.client", "distributed.batched", "distributed.core")


def run() -> int:
    """As `main`, for a process that does nothing else and then exits."""
    _postpone_first_collection()
    status = main()
    # Or Python would trace and free every object of every library on its way out.
    gc.freeze()
    return status


def _postpone_first_collection() -> None:
    usual = gc.get_threshold()

    def restore(_phase: str, _facts: object) -> None:
        gc.set_threshold(*usual)
        gc.callbacks.remove(restore)

    gc.set_threshold(_OBJECTS_AT_START)
    gc.callbacks.append(restore)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    training = words[:1] == ["train"]
    # Found by eye, since the rest of the line may not parse.
    as_json = words[:1] == ["check"] and "--json" in words
    args = _parser(training, as_json).parse_args(words)

    def fail(status: int, message: str) -> int:
        # A failure to say so must not change the status, as 1 would mean refuted or invalid.
        with _or_silence(sys.stderr):
            complain(message)
        with _or_silence(sys.stdout):
            if as_json:
                print_failure_as_json(status, message)
        return status

    if not training:
        limit_for_good()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Names need not fit the locale.
    notices = logging.StreamHandler()
    notices.setFormatter(_NoticeFormatter())
    log = logging.getLogger("rigor")
    level = log.level
    for name in _CLUSTER_LOGS:
        logging.getLogger(name).addFilter(_has_no_traceback)
    log.addHandler(notices)
    log.setLevel(logging.INFO)
    try:
        status: int = args.run(args)
        sys.stdout.flush()
        return status
    except InputError as error:
        return fail(BAD_INPUT, str(error))
    except KeyboardInterrupt:
        return fail(INTERRUPTED, "interrupted")
    except BrokenPipeError:
        _silence(sys.stdout)
        return BROKEN_PIPE
    except (OSError, LostWorkersError) as error:
        advice = "; mend that, then continue with --resume" if args.run is commands.certify else ""
        return fail(INTERNAL_ERROR, f"{error}{advice}")
    except Exception:
        # Python's own status for this would be 1, which here means refuted or invalid.
        with _or_silence(sys.stderr):
            traceback.print_exc()
        return fail(INTERNAL_ERROR, "internal error; there is no verdict")
    finally:
        log.removeHandler(notices)
        log.setLevel(level)


@contextmanager
def _or_silence(stream: TextIO) -> Iterator[None]:
    """Give up on a stream that cannot be written, or Python would try again as it exits."""
    try:
        yield
        stream.flush()
    except OSError:
        _silence(stream)


def _silence(stream: TextIO) -> None:
    with suppress(OSError), open(os.devnull, "w") as null:
        os.dup2(null.fileno(), stream.fileno())


def _has_no_traceback(record: logging.LogRecord) -> bool:
    return not record.exc_info


class _NoticeFormatter(logging.Formatter):
    """A notice may name a stranger's file or folder."""

    def format(self, record: logging.LogRecord) -> str:
        return f"rigor: {escaped(record.getMessage())}"


class _JsonParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        with _or_silence(sys.stdout):
            print_failure_as_json(BAD_INPUT, message)
        with _or_silence(sys.stderr):
            self.print_usage(sys.stderr)
            print(f"{self.prog}: error: {message}", file=sys.stderr)
        self.exit(BAD_INPUT)


def _parser(training: bool, as_json: bool = False) -> argparse.ArgumentParser:
    parser = (_JsonParser if as_json else argparse.ArgumentParser)(
        prog="rigor",
        description="Proves that a neural-network controller meets its requirements from every "
        "start in a region.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"rigor {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        name: str, run: Callable[[argparse.Namespace], int], purpose: str, statuses: str = "0 done"
    ) -> argparse.ArgumentParser:
        epilog = f"exit status: {statuses}, 2 bad input, 4 internal error"
        subparser = subparsers.add_parser(
            name, help=purpose, description=purpose, epilog=epilog, allow_abbrev=False
        )
        subparser.set_defaults(run=run)
        return subparser

    _certify(
        command(
            "certify",
            commands.certify,
            "prove or refute a problem, and write the certificate and its report",
            "0 proved, 1 refuted, 3 undecided",
        )
    )
    _check(
        command(
            "check",
            check,
            "prove every claim of a certificate again",
            "0 valid (whatever the verdict, without --expect), 1 invalid or not as expected, "
            "3 only a sample was checked or the budget ran out",
        )
    )
    _envelope(
        command(
            "envelope",
            commands.envelope,
            "scale the ranges about their centres, to find how much is proved and how much fails",
        )
    )
    _witness(
        command(
            "witness",
            commands.witness,
            "write what rigor-referee, the independent checker, needs to prove a certificate",
            "0 done, 3 written but weaker than the certificate",
        )
    )
    _estimate(command("estimate", commands.estimate, "run the heuristic method; no certificate"))
    _compare(
        command(
            "compare",
            commands.compare,
            "hold a certificate's bounds against the heuristic's and against simulation",
            "0 done, 1 worse than the baseline",
        )
    )
    _diff(
        command(
            "diff",
            commands.diff,
            "show which part of the domain gained or lost its proof; checks neither certificate",
            "0 nothing lost, 1 some safe region lost",
        )
    )
    _report(
        command(
            "report",
            commands.report,
            "write a certificate's report again",
            "0 done, 1 invalid under --check",
        )
    )
    simulate = command("simulate", simulation.run, "print plain trajectories' results as CSV")
    _problem(simulate)
    simulation.add_arguments(simulate)
    _example(command("example", commands.example, "copy a bundled problem, or list them"))
    train = command("train", commands.train, "train a controller for a scenario")
    if training:  # Otherwise no training code is loaded, least of all by `check`.
        from rigor.training.command import add_arguments

        add_arguments(train)
    return parser


def _certify(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _problem(parser)
    _out(parser)
    _arithmetic(parser, "binary64")
    _workers(parser, cluster=True)
    add("--resume", action="store_true", help="continue the unfinished run in DIR")
    add("--budget", type=float, metavar="SECONDS", help="stop then, with the rest undecided")
    add("--cpu-budget", type=float, metavar="SECONDS", help="the same, in CPU time of all workers")
    add(
        "--undecided",
        type=float,
        metavar="SHARE",
        help="how much of a refuted domain may stay undecided (default: 0.005)",
    )
    add(
        "--probability-width",
        type=float,
        metavar="W",
        help="go on until the probability of a safe start is known to within W",
    )
    add("--stop-at-refutation", action="store_true", help="stop at the first proved violation")
    add("--tight", action="store_true", help="bound closest approaches on both sides; slower")
    _no_report(parser)


def _envelope(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _problem(parser)
    _out(parser)
    add(
        "--scale",
        metavar="NAME,...",
        help="the ranges, disturbances and noise to scale (default: all but noise)",
    )
    add("--budget", type=float, metavar="SECONDS", help="for the whole search")
    add(
        "--cpu-budget",
        type=float,
        metavar="SECONDS",
        help="the same, in CPU time of all workers (default: 120, without --budget)",
    )
    _workers(parser, cluster=True)
    _no_report(parser)


def _check(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _certificate(parser)
    _arithmetic(parser, "the certificate's")
    _workers(parser, cluster=True)
    add("--problem", metavar="FILE", help="insist on exactly this problem and its network")
    add("--network", metavar="FILE", help="replaces the network of --problem")
    add("--expect", choices=tuple(VERDICT_STATUSES), help="insist on this verdict")
    add("--sample", type=int, metavar="N", help="prove only N random leaves and any counterexample")
    add("--budget", type=float, metavar="SECONDS", help="give up then, with exit status 3")
    add("--json", action="store_true", help="print the outcome as one JSON object")


def _witness(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("certificate", metavar="CERTIFICATE", help="the certificate to convert")
    parser.add_argument("--out", required=True, metavar="FILE", help="where to write the witness")
    _workers(parser)


def _estimate(parser: argparse.ArgumentParser) -> None:
    _problem(parser)
    _out(parser)
    _workers(parser)


def _compare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _certificate(parser)
    _out(parser)
    _workers(parser)
    add("--samples", type=int, default=1000, metavar="N", help="starts (default: %(default)s)")
    add("--seed", type=int, default=0, metavar="S", help="for the starts (default: %(default)s)")
    add("--baseline", metavar="FILE", help="an earlier comparison.json; exit 1 if this is worse")
    add("--tolerance", type=float, default=0.01, help="for --baseline (default: %(default)s)")


def _diff(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("old", metavar="OLD", help="the earlier certificate")
    parser.add_argument("new", metavar="NEW", help="the later certificate")
    parser.add_argument("--out", metavar="DIR", help="also write diff.json and a map there")
    parser.add_argument(
        "--fail-on",
        choices=("lost", "unsafe"),
        default="lost",
        help="exit 1 if any proof is lost (default), or only if a safe start is now unsafe",
    )


def _report(parser: argparse.ArgumentParser) -> None:
    _certificate(parser)
    _out(parser)
    parser.add_argument(
        "--check",
        action="store_true",
        help="prove its claims again first, and write nothing if they fail",
    )
    _workers(parser)


def _example(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="without one, they are listed")
    parser.add_argument("folder", nargs="?", default=".", metavar="DIR", help="default: here")


def _problem(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", metavar="PROBLEM", help="the problem file")
    parser.add_argument("--network", metavar="FILE", help="replaces the problem's ONNX network")


def _certificate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("certificate", metavar="CERTIFICATE", help="the .rigor file")


def _out(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="DIR", help="where to write the results")


def _no_report(parser: argparse.ArgumentParser) -> None:
    purpose = "leave out the report, the maps and cells.csv"
    parser.add_argument("--no-report", dest="report", action="store_false", help=purpose)


def _arithmetic(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument("--arithmetic", choices=("binary64", "arb"), help=f"default: {default}")
    parser.add_argument(
        "--precision", type=int, metavar="BITS", help="any but 53 implies arb, whose default is 64"
    )


def _workers(parser: argparse.ArgumentParser, cluster: bool = False) -> None:
    parser.add_argument("--jobs", type=int, metavar="N", help="processes (default: all cores)")
    if cluster:
        parser.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask cluster instead")
