"""Two Ray nodes of one core each, against one."""

import signal
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack, closing, suppress
from statistics import median

import grpc
import numpy as np
import psutil

import ritz
from benchmarks.common import checked_time, new_columns, system, table, timed
from benchmarks.ray_nodes import RayNodes
from ritz_cache.embedded import embedded_redis
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_proto.v1.ritz_pb2_grpc import RitzStub

ROUNDS, COLUMNS = 5, 128
PARTS = ("workers", "server", "client", "Ray's daemons", "idle")


def main() -> None:
    """Two clusters share one store, so they have the same plan, and take turns."""
    rows, profile = [], []
    with ExitStack() as stack:
        redis = stack.enter_context(embedded_redis())
        clusters = [stack.enter_context(closing(RayNodes())) for _ in range(2)]
        store = clusters[0].folder / "store"
        clients = [_server(stack, c, size, redis, str(store)) for size, c in enumerate(clusters, 1)]
        for name in ("convection", "wilson"):
            A = system(name)
            matrices = [client.matrix(A) for client in clients]
            print(matrices[0].prepare(), file=sys.stderr)
            for matrix in matrices:
                checked_time(matrix, A, 32)
            rounds = [
                [checked_time(matrix, A, COLUMNS) for matrix in matrices] for _ in range(ROUNDS)
            ]
            profile.append([name, *_shares(matrices[1], new_columns(A, COLUMNS))])
            rates = [f"{1 / median(seconds):.1f}" for seconds in zip(*rounds, strict=True)]
            rows.append([name, *rates, f"{median(one / two for one, two in rounds):.2f}x"])
    print(
        f"\nColumns a second, prepared, {COLUMNS} in a call: medians of {ROUNDS} paired rounds.\n"
    )
    print(table(["system", "one node", "two nodes", "gain (target: 1.6x)"], rows))
    print("\nWhere the processor time of a call to two nodes goes.\n")
    print(table(["system", *PARTS], profile))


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
            part = "server" if "serve" in words else "Ray's daemons"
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
