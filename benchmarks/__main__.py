"""Runs the named benchmarks, each in a process of its own; with no names, all but the long ones."""

import os
import subprocess
import sys

QUICK = ("codec", "conversion", "prediction", "imputation", "files", "live", "outages", "outage_accuracy", "accuracy")
LONG = (
    "commissioning",
    "fleet",
    "wide",
    "sttp",
    "archive",
    "pair",
    "guarantees",
    "bad_sites",
    "ablation",
    "outages_live",
    "tables",
    "paper",
    "day",
    "soak",
)


def main() -> None:
    names = sys.argv[1:] or QUICK
    if unknown := set(names) - {*QUICK, *LONG}:
        sys.exit(f"there is no benchmark {', '.join(sorted(unknown))}; choose from {', '.join(QUICK + LONG)}")
    failed = []
    for name in names:
        print(f"\n== {name}", flush=True)
        call = [sys.executable, "-m", f"benchmarks.{name}"]
        if subprocess.run(call, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}, check=False).returncode:
            failed.append(name)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
