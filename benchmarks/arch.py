"""Certifies and checks other people's controllers, with default settings.

python benchmarks/arch.py FOLDER OUT [--only acc quad] [--budget SECONDS]

FOLDER has a problem.toml in each of arch/<instance>/ and drone/. The output is a Markdown table.
"""

from __future__ import annotations

import argparse
import shutil
from pathlib import Path

import commands

# Instances that are known to be false; a counterexample is all that is asked of them.
FALSE = ("airplane", "single_pendulum_wider")


def instances(folder: Path, out: Path) -> dict[str, Path]:
    found = {path.parent.name: path for path in sorted(folder.rglob("problem.toml"))}
    if pendulum := found.get("single_pendulum"):
        wider = out / "single_pendulum_wider"
        wider.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(pendulum.with_name("controller.onnx"), wider / "controller.onnx")
        (wider / "problem.toml").write_text(pendulum.read_text().replace("1.175]", "1.2]"))
        found[wider.name] = wider / "problem.toml"
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--budget", type=float, default=600, help="seconds for each instance")
    options = parser.parse_args()
    found = instances(options.folder, options.out)
    if missing := set(options.only or ()) - found.keys():
        parser.error(f"{options.folder} has no instance {', '.join(sorted(missing))}")
    print("| instance | verdict | safe | leaves | certify, s | check, s | certificate, kB |")
    print("| --- " * 7 + "|")
    for name in options.only or found:
        flags = ["--budget", options.budget] + ["--stop-at-refutation"] * (name in FALSE)
        run = commands.certify(found[name], options.out / name, *flags)
        check = commands.timed("check", options.out / name / "certificate.rigor")
        row = (
            name,
            run["verdict"] if check["status"] == 0 else "CHECK FAILED",
            f"{run['shares']['safe']:.1%}",
            run["leaves"],
            run["seconds"],
            check["seconds"],
            round(run["certificate_bytes"] / 1000),
        )
        print("|", " | ".join(map(str, row)), "|", flush=True)


if __name__ == "__main__":
    main()
