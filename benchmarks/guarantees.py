"""The five guarantees on many more seeds than the tests try: `python -m benchmarks.guarantees [KIND...]`.

By default that is over 20 million frames. `--first` and `--seeds` run a piece, or one scenario again.
"""

import argparse
import sys

from tests.support.simulation import guarantees
from tests.support.simulation.scenarios import draw

# Each kind of scenario: what simulates one seed and returns its frames, and how many seeds to try.
KINDS = {
    "few": (lambda seed: guarantees.check(draw(seed)).frames, 400),
    "many": (lambda seed: guarantees.check(draw(seed, count=30)).frames, 50),
    "fleet": (lambda seed: guarantees.check(draw(seed, count=120)).frames, 320),
    "mirror": (lambda seed: guarantees.check(guarantees.one_mirror(seed)).frames, 200),
    "all-bad": (lambda seed: guarantees.check(guarantees.everything_at_once(seed)).frames, 100),
    "neighbour": (guarantees.one_bad_neighbour_throws_no_estimate, 30),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=f"any of {', '.join(KINDS)}; by default all")
    parser.add_argument("--seeds", type=int, help="how many scenarios of each kind")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    if unknown := set(options.kinds) - KINDS.keys():
        parser.error(f"there is no kind {', '.join(sorted(unknown))}")
    failures = 0
    for kind in options.kinds or KINDS:
        simulate, seeds = KINDS[kind]
        seeds = options.seeds or seeds
        frames, failed = 0, 0
        for seed in range(options.first, options.first + seeds):
            try:
                frames += simulate(seed)
            except Exception as error:  # an engine that raises has failed too
                failed += 1
                print(f"{kind} {seed} fails: {error!r:.200}", flush=True)
        failures += failed
        print(f"{kind}: {seeds - failed} of {seeds} scenarios hold, with {frames:,} frames", flush=True)
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
