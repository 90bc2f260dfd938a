"""`make bench` runs every benchmark, and `make bench ARGS="latency"` only those named."""

import importlib
import sys

from benchmarks.common import machine

NAMES = [
    "products",
    "latency",
    "stencil",
    "speed",
    "public",
    "memory",
    "bandwidth",
    "changing",
    "nodes",
    "soak",
]

if __name__ == "__main__":
    chosen = sys.argv[1:] or NAMES
    if set(chosen) - set(NAMES):
        sys.exit(f"Choose from: {', '.join(NAMES)}")
    print(machine())
    for name in chosen:
        importlib.import_module(f"benchmarks.{name}").main()
