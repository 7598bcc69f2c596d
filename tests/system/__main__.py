"""Run many seeds: python -m tests.system --seeds 2000. Replay one: python -m tests.system 17."""

import argparse
import sys
import traceback
from collections import Counter

from .simulation import simulate


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", type=int, nargs="?", help="tell this seed's whole story")
    parser.add_argument("--seeds", type=int, default=200, help="how many to run")
    parser.add_argument("--first", type=int, default=0)
    options = parser.parse_args()
    if options.seed is not None:
        print(dict(simulate(options.seed, tell=print)))
        return 0
    counts, failures = Counter(), 0
    for done, seed in enumerate(range(options.first, options.first + options.seeds), start=1):
        try:
            counts += simulate(seed)
        except Exception as error:
            failures += 1
            place = traceback.extract_tb(error.__traceback__)[-1]
            print(f"python -m tests.system {seed}  # {place.name}: {error!r:.600}", flush=True)
        if done % 100 == 0 or done == options.seeds:
            print(f"{done:,} seeds, of which {failures} failed: {dict(counts)}", flush=True)
    return int(failures > 0)


sys.exit(main())
