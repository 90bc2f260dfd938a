"""The cores and memory available to this process, within any container's limits."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

_CGROUPS = Path("/sys/fs/cgroup")


def available_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = [math.ceil(quota / period) for quota, period in _cgroup_limits("cpu.max")]
    return min([cores or 1, *quotas])


def machine_memory() -> int:
    return min([psutil.virtual_memory().total, *(n for (n,) in _cgroup_limits("memory.max"))])


def resident_memory() -> int:
    return _process(os.getpid()).memory_info().rss


_process = cache(psutil.Process)


def _cgroup_limits(name: str) -> Iterator[list[int]]:
    """Yield the numbers in a limit's file, for this process's cgroup (v2) and its parents."""
    with suppress(OSError):
        own = Path(Path("/proc/self/cgroup").read_text().rpartition("::/")[2].strip())
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # "max" is no limit
                yield [int(word) for word in (_CGROUPS / folder / name).read_text().split()]
