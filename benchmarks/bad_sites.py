"""Searches for an estimate that one bad site can throw: `python -m benchmarks.bad_sites [--examples N]`.

Each case is a simulated network with an event, a gap in one PMU and one site that sends bad values. It is compared with
the same case without that site. Departures are multiples of the guarantee's limit.
"""

import argparse

from tests.support.bad_sites import search
from tests.support.solvers import SOLVERS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--examples", type=int, default=1000, help="how many cases for each solver")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print(f"{'':22}{'estimates':>10}{'past the limit':>16}{'worst':>8}{'unexplained':>13}")
    worst = {}
    for solver in SOLVERS:
        found = search(solver, options.examples, options.seed)
        compared, worst[solver] = sum(one.compared for one in found), found[0].case
        share, most = sum(one.beyond for one in found) / compared, max(one.worst for one in found)
        print(f"{solver:22}{compared:10,}{share:16.1%}{most:8.1f}{found[0].unexplained:13.1f}", flush=True)
    for solver, case in worst.items():
        print(f"{solver}: {case}")


if __name__ == "__main__":
    main()
