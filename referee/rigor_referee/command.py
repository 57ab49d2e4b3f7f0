"""The `rigor-referee` command."""

import argparse
import os
import sys
import traceback
from contextlib import suppress
from pathlib import Path

from . import __version__
from .errors import RefusedError, UnprovedError, at, refuse_if

VALID, INVALID, REFUSED, INTERNAL_ERROR, INTERRUPTED = 0, 1, 2, 4, 130


def run() -> int:
    # The matrices are small, so threads only slow them. NumPy reads these as it loads.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", VECLIB_MAXIMUM_THREADS="1")
    return main()


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="rigor-referee",
        description="Proves the claims of a witness about a problem, without rigor.",
        epilog="exit status: 0 valid (whatever the verdict, without --expect), 1 invalid or not as "
        "expected, 2 unreadable or out of scope, 4 internal error",
        allow_abbrev=False,
    )
    parser.add_argument("witness", type=Path, help="a file from `rigor witness`")
    parser.add_argument("--problem", type=Path, required=True, help="the problem file")
    parser.add_argument("--network", type=Path, help="replaces the problem's network")
    parser.add_argument("--expect", choices=("proved", "refuted", "undecided"))
    parser.add_argument("--jobs", type=int, default=os.cpu_count() or 1, help="default: all cores")
    parser.add_argument("--version", action="version", version=f"rigor-referee {__version__}")
    if (options := parser.parse_args(arguments)).jobs < 1:
        parser.error("--jobs must be at least 1")
    try:
        try:
            rows, status = _judge(options), VALID
        except UnprovedError as error:
            rows, status = [("invalid", str(error))], INVALID
        except RefusedError as error:
            rows, status = [("refused", str(error))], REFUSED
        for label, text in rows:
            # Names are their author's text, so they may not begin a line or move the cursor.
            plain = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
            line = f"{label:<16}{plain}".encode(sys.stdout.encoding, "backslashreplace")
            print(line.decode(sys.stdout.encoding), flush=True)
        return status
    except KeyboardInterrupt:
        return INTERRUPTED
    except Exception:
        # Python's own status would be 1, which here means invalid.
        with suppress(OSError):
            print(f"{traceback.format_exc()}internal error; there is no verdict", file=sys.stderr)
        return INTERNAL_ERROR


def _judge(options: argparse.Namespace) -> list[tuple[str, str]]:
    from . import problems, verdicts, witnesses

    witness, text = _read(options.witness, witnesses.MAX_FILE), _read(options.problem, 2**18)
    with at(str(options.problem)):
        path, controller = options.network, problems.document(text).get("controller")
        if not path and isinstance(controller, dict) and isinstance(controller.get("network"), str):
            path = options.problem.parent / controller["network"]
        network = _read(path, 2**24) if path else None
        problem = verdicts.load(text, network)
    with at(str(options.witness)):
        outcome = verdicts.judge(witness, (text, network), options.expect, options.jobs, _show_bar)
    # Rounded down, so that each is a true claim.
    safe, unsafe = (int((10**8 * share).floor()) for share in (outcome.safe, outcome.unsafe))
    shares = {"safe": safe, "unsafe": unsafe, "undecided": 10**8 - safe - unsafe}
    return [
        ("valid", "every claim of the witness was proved"),
        ("verdict", outcome.verdict),
        ("shares", ", ".join(f"{share / 1e6:.6f}% {name}" for name, share in shares.items())),
        *([("counterexample", outcome.counterexample)] if outcome.counterexample else []),
        ("requirements", ", ".join(problem.requirements)),
    ]


def _read(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise RefusedError(f"{path}: {error.strerror}") from None
    refuse_if(len(data) > limit, f"{path}: it has more than {limit:,} bytes")
    return data


def _show_bar(done: float) -> None:
    if sys.stderr.isatty():
        # The cursor goes back, so that the next line covers the bar.
        bar = f"[{'#' * int(40 * done):<40}] {done:.0%}" if done < 1 else ""
        print(f"\x1b[K{bar}", end="\r", file=sys.stderr, flush=True)
