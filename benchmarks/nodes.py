"""Two Ray nodes of one core each, against one."""

import signal
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from statistics import median

import grpc

import ritz
from benchmarks.common import checked_time, system, table
from benchmarks.ray_nodes import RayNodes
from ritz_cache.embedded import embedded_redis
from ritz_proto.v1 import ritz_pb2 as pb
from ritz_proto.v1.ritz_pb2_grpc import RitzStub

ROUNDS, COLUMNS = 5, 128


def main() -> None:
    """Two clusters share one store, so they have the same plan, and take turns."""
    rows = []
    with ExitStack() as stack:
        redis = stack.enter_context(embedded_redis())
        clusters = [stack.enter_context(closing(RayNodes())) for _ in range(2)]
        store = clusters[0].folder / "store"
        clients = [_server(stack, c, size, redis, str(store)) for size, c in enumerate(clusters, 1)]
        for name in ("convection", "wilson"):
            A = system(name)
            matrices = [client.matrix(A) for client in clients]
            matrices[0].prepare()
            for matrix in matrices:
                checked_time(matrix, A, 32)
            rounds = [
                [checked_time(matrix, A, COLUMNS) for matrix in matrices] for _ in range(ROUNDS)
            ]
            rates = [f"{1 / median(seconds):.1f}" for seconds in zip(*rounds, strict=True)]
            rows.append([name, *rates, f"{median(one / two for one, two in rounds):.2f}x"])
    print(
        f"\nColumns a second, prepared, {COLUMNS} in a call: medians of {ROUNDS} paired rounds.\n"
    )
    print(table(["system", "one node", "two nodes", "gain (target: 1.6x)"], rows))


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
