"""What each command prints, and its exit status. Each imports only the machinery that it needs."""

from __future__ import annotations

import sys
from argparse import Namespace
from pathlib import Path

from rigor.cli.statuses import VERDICT_STATUSES
from rigor.runtime.terminal import percentage, print_rows, row, shares_text


def certify(args: Namespace) -> int:
    from rigor.api import certification
    from rigor.checker.statement import problem_rows

    try:
        result = certification.certify(
            args.problem,
            args.out,
            arithmetic=args.arithmetic,
            precision=args.precision,
            network=args.network,
            jobs=args.jobs,
            scheduler=args.scheduler,
            resume=args.resume,
            budget=args.budget,
            cpu_budget=args.cpu_budget,
            undecided=args.undecided,
            probability_width=args.probability_width,
            stop_at_refutation=args.stop_at_refutation,
            tight=args.tight,
            report=args.report,
        )
    except certification.Interrupted as interruption:
        result = interruption.result
    outcome, problem = result._rows(), problem_rows(result.problem)
    # A script may read the first line, but on a screen the verdict must not scroll away.
    print_rows(problem + outcome if sys.stdout.isatty() else outcome + problem)
    print(row("certificate", result.certificate))
    if args.report:
        print(row("report", result.certificate.with_name("report.html")))
    return VERDICT_STATUSES[result.verdict]


def envelope(args: Namespace) -> int:
    from rigor.api import envelopes

    found = envelopes.envelope(
        args.problem,
        args.out,
        scale=args.scale,
        budget=args.budget,
        cpu_budget=args.cpu_budget,
        network=args.network,
        jobs=args.jobs,
        scheduler=args.scheduler,
        report=args.report,
    )
    print_rows(found._rows())
    print(row("problem", Path(args.out, envelopes.PROBLEM)))
    print(row("certificate", found.result.certificate))
    if args.report:
        print(row("report", found.result.certificate.with_name("report.html")))
    return 0


def estimate(args: Namespace) -> int:
    from rigor.api import tools

    result = tools.estimate(args.problem, args.out, network=args.network, jobs=args.jobs)
    print(row("estimate", f"{result.verdict}; a heuristic, with no guarantee"))
    print(row("shares", shares_text(result.shares.items())))
    print(row("subdomains", f"{len(result.subdomains):,}"))
    print(row("summary", Path(args.out, "summary.json")))
    return 0


def compare(args: Namespace) -> int:
    from rigor.api import tools

    result = tools.compare(
        args.certificate,
        args.out,
        samples=args.samples,
        seed=args.seed,
        jobs=args.jobs,
        baseline=args.baseline,
        tolerance=args.tolerance,
    )
    print(result.headline)
    print(row("not checked", "these are the certificate's claims; `rigor check` proves them"))
    for regression in result.regressions:
        print(row("regression", regression))
    print(row("report", Path(args.out, "report.html")))
    return 1 if result.regressions else 0


def diff(args: Namespace) -> int:
    from rigor.api import tools

    result = tools.diff(args.old, args.new, args.out)
    print(result.headline)
    for change, share in (("lost", result.lost), ("gained", result.gained), ("kept", result.kept)):
        print(row(change, percentage(share)))
    if result.lost:
        unsafe, undecided = percentage(result.now_unsafe), percentage(result.no_longer_decided)
        print(row("now unsafe", unsafe))
        print(row("undecided", f"{undecided} was safe, and is no longer decided"))
    for margin in result.margins:
        old, new, change = margin.texts()
        print(row("margin", f"{margin.name}: {old} -> {new}" + f" ({change})" * bool(change)))
    for note in (*result.notes, *result.warnings):
        print(row("note", note))
    print(row("not checked", "these are the certificates' claims; `rigor check` proves them"))
    if args.out is not None:
        print(row("report", Path(args.out, "diff.html")))
    return 1 if (result.became_unsafe if args.fail_on == "unsafe" else result.lost) else 0


def report(args: Namespace) -> int:
    from rigor.api import tools

    try:
        page = tools.report(args.certificate, args.out, check=args.check, jobs=args.jobs)
    except tools.InvalidCertificateError as error:
        print(row("invalid", error))
        return 1
    if args.check:
        print(row("valid", "every claim was proved again"))
    else:
        print(row("not checked", "the report shows the certificate's claims; --check proves them"))
    print(row("report", page))
    return 0


def witness(args: Namespace) -> int:
    from rigor.witness.writing import write_witness

    summary = write_witness(args.certificate, args.out, jobs=args.jobs)
    outcome = summary.outcome
    shares = {"safe": outcome.safe, "unsafe": outcome.unsafe}
    shares["undecided"] = 1 - outcome.safe - outcome.unsafe
    print(row("claims", f"{outcome.verdict}; `rigor-referee` judges that"))
    print(row("shares", shares_text((name, float(share)) for name, share in shares.items())))
    if not summary.is_whole:
        lost = f"{percentage(float(summary.lost))} of the domain is left out"
        print(row("weaker", f"the certificate says {summary.certificate_verdict}; {lost}"))
        for reason in summary.reasons[:5]:
            print(row("because", reason))
    print(row("witness", args.out))
    return 0 if summary.is_whole else VERDICT_STATUSES["undecided"]


def example(args: Namespace) -> int:
    from rigor.api import tools

    if args.name is None:
        print(*tools.example_names(), sep="\n")
    else:
        print(tools.example(args.name, args.folder))
    return 0


def train(args: Namespace) -> int:
    from rigor.training.command import run

    return run(args)
