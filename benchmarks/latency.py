"""A warm call on a tiny system, against a gRPC call that does nothing."""

import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from statistics import median

import grpc
import numpy as np
import scipy.sparse as sp

import ritz
from benchmarks.common import table, timed

ROUNDS, CALLS = 20, 50


def main() -> None:
    A, rng = sp.eye_array(100, format="csr"), np.random.default_rng(0)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen([sys.executable, "-m", __name__, f"unix:{folder}/echo"], **pipes) as peer,
        grpc.insecure_channel(peer.stdout.readline().strip()) as channel,
        ritz.local(folder) as client,
    ):
        echo, matrix = channel.unary_unary("/bare/Echo"), client.matrix(A)
        calls = {
            "bare unary echo": lambda b: echo(b.tobytes()),
            "`matrix.solve(b)`": matrix.solve,
            "`client.solve(A, b)`": lambda b: client.solve(A, b),
        }
        times = {name: [] for name in calls}
        for _ in range(ROUNDS):
            for name, call in calls.items():
                times[name] += [timed(call, b)[0] for b in rng.standard_normal((CALLS, 100))]
    rows = [[name, f"{median(seconds) * 1e3:.2f}"] for name, seconds in times.items()]
    print(f"\nA warm solve with the 100 x 100 identity: the median of {ROUNDS * CALLS} calls.\n")
    print(table(["call", "ms"], rows))


def serve_echo(address: str) -> None:
    server = grpc.server(ThreadPoolExecutor(2))
    handlers = {"Echo": grpc.unary_unary_rpc_method_handler(lambda request, _: request)}
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("bare", handlers)])
    server.add_insecure_port(address)
    server.start()
    print(address, flush=True)
    sys.stdin.read()
    server.stop(0)


if __name__ == "__main__":
    serve_echo(sys.argv[1])
