"""The five guarantees on many more seeds than the tests try: `python -m benchmarks.guarantees [--seeds N]`."""

import argparse
import sys

from tests.support.simulation.guarantees import GUARANTEES


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200, help="how many scenarios for each guarantee")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--only", type=int, choices=range(1, len(GUARANTEES) + 1), help="one guarantee's number")
    options = parser.parse_args()
    failures = 0
    print(f"{'':42}{'frames simulated':>16}  seeds that fail")
    for guarantee in GUARANTEES if options.only is None else [GUARANTEES[options.only - 1]]:
        frames, failed = 0, []
        for seed in range(options.first, options.first + options.seeds):
            try:
                frames += guarantee(seed)
            except AssertionError:
                failed.append(seed)
        failures += len(failed)
        print(f"{guarantee.__name__.replace('_', ' '):42}{frames:16,}  {failed or 'none'}", flush=True)
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
