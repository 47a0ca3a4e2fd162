"""The stop's property test at length: `python -m benchmarks.stop_property [--seeds N]`.

It fails at the first output that does not trace to a live intent, and says which seed led to it.
"""

import argparse
import asyncio
import collections
import logging
import tempfile
from pathlib import Path

from tests.stopping import scenario


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50, help="for one node, and again for two")
    parser.add_argument("--first", type=int, default=100, help="the first seed")
    parser.add_argument("--steps", type=int, default=1000)
    asked = parser.parse_args()
    logging.disable()
    for node_count in (1, 2):
        moved: collections.Counter[str] = collections.Counter()
        for seed in range(asked.first, asked.first + asked.seeds):
            with tempfile.TemporaryDirectory() as folder:
                moved += asyncio.run(scenario.run(Path(folder), seed, node_count, asked.steps))
        steps, outputs = asked.seeds * asked.steps, moved.total()
        print(f"{node_count} node(s): {steps:,} steps, {outputs:,} outputs, each of a live intent")
        for what, count in sorted(moved.items()):
            print(f"    {what}: {count:,}", flush=True)


if __name__ == "__main__":
    main()
