"""Two Ray nodes of one core each, against one."""

import os
import signal
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from statistics import median

import grpc
import numpy as np
import psutil

import ritz
from benchmarks.common import SYSTEMS, checked_time, new_columns, system, table, timed
from benchmarks.ray_nodes import RayNodes
from ritz_cache.embedded import embedded_redis
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_proto.v1.ritz_pb2_grpc import RitzStub

ROUNDS, COLUMNS = 3, 128
PARTS = ("workers", "server", "client", "Ray's daemons", "idle")


def main() -> None:
    """Two clusters share one store, so they have the same plan, and take turns."""
    rows, profile = [], []
    with ExitStack() as stack:
        redis = stack.enter_context(embedded_redis())
        clusters = [stack.enter_context(closing(RayNodes())) for _ in range(2)]
        store = clusters[0].folder / "store"
        clients = [_server(stack, c, size, redis, str(store)) for size, c in enumerate(clusters, 1)]
        for name in SYSTEMS:
            A = system(name)
            one, two = (client.matrix(A) for client in clients)
            one.prepare()
            for matrix in (one, two):
                checked_time(matrix, A, 32)
            rounds = []
            for _ in range(ROUNDS):
                seconds = [checked_time(matrix, A, COLUMNS) for matrix in (one, two)]
                with _on_the_first_core():
                    rounds.append([*seconds, checked_time(one, A, COLUMNS)])
            times = np.array(rounds).T
            rates = [f"{1 / median(seconds):.1f}" for seconds in times[:2]]
            gains = [f"{median(seconds / times[1]):.2f}x" for seconds in times[::2]]
            rows.append([name, *rates, *gains])
            profile.append([name, *_shares(two, new_columns(A, COLUMNS))])
    print(
        f"\nColumns a second, prepared, {COLUMNS} in a call: medians of {ROUNDS} paired rounds.\n"
    )
    gains = ["gain", "gain if one node has no spare core"]
    print(table(["system", "one node", "two nodes", *gains], rows))
    print("\nWhere the processor time of a call to two nodes goes.\n")
    print(table(["system", *PARTS], profile))


@contextmanager
def _on_the_first_core() -> Iterator[None]:
    """The client and the servers share the lone node's core, as they must those of two nodes."""
    me, cores = psutil.Process(), os.sched_getaffinity(0)

    def confine(allowed: set[int]) -> None:
        for process in [me, *(child for child in me.children() if "--listen" in child.cmdline())]:
            for thread in process.threads():
                with suppress(ProcessLookupError):
                    os.sched_setaffinity(thread.id, allowed)

    confine({min(cores)})
    try:
        yield
    finally:
        confine(cores)


def _shares(matrix: ritz.Matrix, B: np.ndarray) -> list[str]:
    before, (seconds, _), used = _used(), timed(matrix.solve, B), _used()
    used.subtract(before)
    used["idle"] = max(2 * seconds - used.total(), 0)
    return [f"{used[part] / used.total():.0%}" for part in PARTS]


def _used() -> Counter[str]:
    """Processor seconds so far. The idle cluster's daemons count too."""
    used = Counter({"client": time.process_time()})
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            words = process.cmdline() or [""]
            part = "server" if "--listen" in words else "Ray's daemons"
            used["workers" if words[0].startswith("ray::") else part] += sum(
                process.cpu_times()[:2]
            )
    return used


def _server(stack: ExitStack, cluster: RayNodes, size: int, redis: str, store: str) -> ritz.Client:
    for core in range(size):
        cluster.add(core)
    address = f"unix:{cluster.folder}/ritz"
    command = [*cluster.inside, sys.executable, "-m", "ritz", "serve", "--listen", address]
    command += ["--data", cluster.folder / "data", "--store", store, "--redis", redis]
    command += ["--ray", cluster.address, "--log-level", "warning"]
    server = stack.enter_context(subprocess.Popen(command))
    stack.callback(server.send_signal, signal.SIGTERM)
    client = stack.enter_context(ritz.connect(address, timeout=300))
    with grpc.insecure_channel(address) as channel:
        for _ in range(600):
            if RitzStub(channel).GetCapabilities(pb.GetCapabilitiesRequest()).threads == size:
                return client
            time.sleep(0.2)
    raise TimeoutError("the workers did not start")
