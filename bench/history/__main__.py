"""Prints the last table of docs/results/learning.md: python -m bench.history"""

import tempfile
from pathlib import Path

from . import savings, write_logs

print("| Arrivals | `--load` | True costs | With `--size-column` | Without |")
print("| --- | --- | --- | --- | --- |")
for seed in (None, 1, 2, 3):
    with tempfile.TemporaryDirectory() as folder:
        write_logs(Path(folder), seed)
        for load in ("total", "queue"):
            arrivals = "Gavel's own" if seed is None else f"Random, seed {seed}"
            cells = " | ".join(f"{saving:.0%}" for saving in savings(Path(folder), load))
            print(f"| {arrivals} | `{load}` | {cells} |", flush=True)
