"""A Ray cluster on this machine, in a network namespace that has loopback only.

Ray looks for its own address by way of an outside host, and listens on every interface. Unix
sockets lead in and out of the namespace.
"""

import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

# Brings loopback up, as `ip link set lo up` would, and keeps the namespace until its input ends.
_HOLDER = """
import fcntl, socket, struct, sys
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH14x", b"lo", 0x41))
print(flush=True)
sys.stdin.read()
"""
_UNSHARE = ["unshare", "--map-root-user", "--net"]


def has_namespaces() -> bool:
    tools = shutil.which("unshare") and shutil.which("nsenter")
    return bool(tools) and subprocess.run([*_UNSHARE, "true"], capture_output=True).returncode == 0


class RayNodes:
    """Each node offers one core. `inside` is the prefix for a command that is to reach them."""

    address = "127.0.0.1:6379"

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="ray", dir="/tmp"))  # sockets need short paths
        self._holder = subprocess.Popen(
            [*_UNSHARE, sys.executable, "-c", _HOLDER],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert self._holder.stdout.readline(), "no network namespace could be made"
        enter = [
            "nsenter",
            f"--target={self._holder.pid}",
            "--user",
            "--net",
            "--preserve-credentials",
        ]
        self.inside = [*enter, "env", "RAY_USAGE_STATS_ENABLED=0", f"RAY_TMPDIR={self.folder}"]
        (self.folder / "token").write_text(secrets.token_hex())
        self.inside += ["RAY_AUTH_MODE=token", f"RAY_AUTH_TOKEN_PATH={self.folder / 'token'}"]
        self.nodes: list[subprocess.Popen[bytes]] = []

    def add(self, core: int | None = None) -> subprocess.Popen[bytes]:
        """The first node is the head. With `core`, all of the node stays on that one."""
        number = len(self.nodes)
        command = [sys.executable, "-m", "ray.scripts.scripts", "start", "--block", "--num-cpus=1"]
        command += ["--object-store-memory=500000000", f"--node-ip-address=127.0.0.{number + 1}"]
        command += [
            f"--min-worker-port={20000 + 200 * number}",
            f"--max-worker-port={20199 + 200 * number}",
        ]
        head = ["--head", "--include-dashboard=false", "--disable-usage-stats"]
        command += [f"--address={self.address}"] if number else head
        pinned = (
            [] if core is None else ["taskset", "-c", str(sorted(os.sched_getaffinity(0))[core])]
        )
        log = self.folder / f"node-{number}.log"
        with log.open("w") as output:
            node = subprocess.Popen(
                [*self.inside, "PYTHONUNBUFFERED=1", *pinned, *command],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )
        self.nodes.append(node)
        deadline = time.monotonic() + 120
        while "Ray runtime started" not in log.read_text():
            assert node.poll() is None, log.read_text()
            assert time.monotonic() < deadline, log.read_text()
            time.sleep(0.1)
        return node

    def workers(self, node: subprocess.Popen[bytes]) -> list[psutil.Process]:
        found = []
        for process in psutil.Process(node.pid).children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                found += [process] if "".join(process.cmdline()).startswith("ray::Worker") else []
        return found

    def kill(self, node: subprocess.Popen[bytes]) -> None:
        """As if its machine had lost power."""
        if node.poll() is None:
            for process in [top := psutil.Process(node.pid), *top.children(recursive=True)]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        node.wait()

    def close(self) -> None:
        for node in reversed(self.nodes):
            self.kill(node)
        self._holder.communicate()
        shutil.rmtree(self.folder, ignore_errors=True)
