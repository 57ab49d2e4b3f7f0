"""Puts the benchmarks' certificates to the referee, cheapest first.

    python benchmarks/second_checker.py out/bench out/witnesses --referee VENV/bin/rigor-referee

The first folder is from side_by_side.py. The second gets the witnesses, and `figures.json`. A
benchmark that has figures there is not run again, unless `--problems` names it.
"""

from __future__ import annotations

import argparse
import json
import os
import re
import resource
import subprocess
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from rigor.proof import container
from rigor.referee import verdicts
from rigor.referee.errors import RefusedError
from rigor.witness.writing import refuse_other_ways

# The referee prints its shares rounded down to this.
LAST_DIGIT = 1e-8


def measured(seconds: int, *command: object, isolated: bool = False) -> dict[str, Any]:
    """One process, which is stopped after so many CPU seconds."""
    child = subprocess.Popen(
        [*map(str, command), "--jobs", "1"],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env={k: v for k, v in os.environ.items() if not (isolated and k == "PYTHONPATH")},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds)),
    )
    with child.stdout:
        output = child.stdout.read()
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    return {
        "status": child.returncode,
        "cpu_seconds": round(usage.ru_utime + usage.ru_stime, 2),
        "peak_memory_mb": round(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6),
        "output": output,
    }


def unpacked(run: Path, witness: Path) -> list[object]:
    """The referee's arguments, after writing the files that they name. Empty if out of scope."""
    certificate = container.read(run / "certificate.rigor")
    text, network = certificate.source.text, certificate.source.network
    try:
        verdicts.load(text, network)
        refuse_other_ways(certificate)
    except RefusedError:
        return []
    words = [witness, "--expect", certificate.verdict]
    for flag, suffix, data in (("--problem", ".toml", text), ("--network", ".onnx", network)):
        if data:
            witness.with_suffix(suffix).write_bytes(data)
            words += [flag, witness.with_suffix(suffix)]
    return words if certificate.verdict in ("proved", "refuted") else []


def judged(run: Path, witness: Path, referee: str, seconds: int) -> dict[str, Any]:
    """`result` is "accepted" if the referee proves the certificate's verdict and shares."""
    with ProcessPoolExecutor(1) as pool:  # This process's memory would count as its children's.
        words = pool.submit(unpacked, run, witness).result()
    if not words:
        return {"result": "undecided or out of scope"}
    rigor, certificate = (sys.executable, "-m", "rigor"), run / "certificate.rigor"
    summary = json.loads((run / "summary.json").read_text())
    figures = {"witness": measured(seconds, *rigor, "witness", certificate, "--out", witness)}
    if figures["witness"]["status"] not in (0, 3):
        is_stopped = figures["witness"]["status"] < 0
        return figures | {"result": f"stopped after {seconds} s" if is_stopped else "no witness"}
    figures["check"] = measured(seconds, *rigor, "check", certificate)
    figures["referee"] = measured(seconds, referee, *words, isolated=True)
    shares = re.findall(r"([\d.]+)% (safe|unsafe)", figures["referee"]["output"])
    missing = [summary["shares"][name] - float(percent) / 100 for percent, name in shares]
    is_whole = not figures["witness"]["status"] and max(missing, default=1) <= 2 * LAST_DIGIT
    result = "accepted" if is_whole and not figures["referee"]["status"] else "not accepted"
    return figures | {"result": result, "witness_bytes": witness.stat().st_size}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", type=Path, help="the folder that side_by_side.py wrote")
    parser.add_argument("out", type=Path, help="for the witnesses and figures.json")
    parser.add_argument("--referee", default="rigor-referee", help="its program")
    parser.add_argument("--problems", nargs="+", help="only these, in this order")
    parser.add_argument("--seconds", type=int, default=1800, help="of CPU, for each command")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    record = options.out / "figures.json"
    figures = json.loads(record.read_text()) if record.exists() else {}
    runs = json.loads((options.runs / "figures.json").read_text())
    costs = {name: each["check"]["cpu_seconds"] for name, each in runs.items() if "check" in each}
    for name in options.problems or sorted(costs.keys() - figures.keys(), key=costs.get):
        run, witness = options.runs / name, options.out / f"{name}.witness"
        found = figures[name] = judged(run, witness, options.referee, options.seconds)
        record.write_text(json.dumps(figures, indent=1))
        stages = (stage for stage in ("check", "witness", "referee") if stage in found)
        times = (f"{stage} {found[stage]['cpu_seconds']} s" for stage in stages)
        print(f"{name}: {found['result']}", *times, sep=", ", flush=True)
    print(dict(Counter(figures.get(name, {}).get("result", "not tried") for name in costs)))


if __name__ == "__main__":
    main()
