"""Commands that start MPI jobs in a network of their own, as MPI listens on every interface."""

import os
import sys
from pathlib import Path

ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OPENBLAS", "MKL", "OMP")}

# glibc then keeps freed memory for reuse, as it does in a server.
KEEP_MEMORY = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(1 << 40)}

UNSHARE = ["unshare", "-n", *(["-r"] if os.geteuid() else [])]
OFFLINE = [*UNSHARE, "sh", "-c", 'ip link set lo up 2>/dev/null; exec "$@"', "sh"]

MPIEXEC = str(Path(sys.executable).with_name("mpiexec"))


def mpiexec(count: int, *flags: str) -> list[str]:
    """What goes before a command to run it on so many ranks."""
    if count > len(os.sched_getaffinity(0)):  # a rank that waits must then give up its core
        flags = ("-genv", "MPIR_CVAR_ENABLE_HEAVY_YIELD", "1", *flags)
    return [MPIEXEC, *flags, "-n", str(count)]


def python_on_ranks(count: int, *flags: str) -> list[str]:
    """Python on so many ranks, with these flags for mpiexec. An error on one ends them all."""
    return [*mpiexec(count, *flags), sys.executable, "-m", "mpi4py"]
