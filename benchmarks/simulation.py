"""The cost and the accuracy of plain simulation, on the recorded rows of the paper's scenarios."""

import time
from pathlib import Path

import numpy as np

import rigor
from rigor.simulation.simulate import TOLERANCE, simulate

STARTS = 30
EXAMPLES = Path(rigor.__file__).parent / "examples"
DATA = Path(__file__).parents[1] / "tests" / "data"


def main() -> None:
    print("problem  tolerance  CPU ms for a start  largest relative error")
    for name in ("cw_a", "cw_b", "em_a"):
        problem = rigor.load_problem(EXAMPLES / f"{name}.toml")
        rows = np.loadtxt(DATA / f"{name}.csv", delimiter=",", skiprows=1)[:STARTS]
        for tolerance in (1e-6, TOLERANCE):
            began = time.process_time()
            values = simulate(problem, rows[:, :-2], tolerance).values[:, 0]
            each = 1000 * (time.process_time() - began) / len(rows)
            error = np.abs(values / rows[:, -2] - 1).max()
            print(f"{name:7}  {tolerance:9g}  {each:18.1f}  {error:22.0e}")


if __name__ == "__main__":
    main()
