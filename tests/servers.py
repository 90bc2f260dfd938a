"""Ritz servers for the tests, each a process of its own."""

import json
import multiprocessing
import os
import re
import subprocess
import sys
import time
from http.client import HTTPConnection
from multiprocessing import forkserver
from pathlib import Path

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

import ritz
from support import RITZ, eventually


def _serve(arguments, log, environment, fault):
    from ritz_server.execution import process
    from ritz_server.__main__ import main

    os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), sys.stderr.fileno())
    os.environ.clear()
    os.environ.update(environment)
    process.warm_up = lambda _: None  # the parent has
    if fault:
        fault()
    main(arguments)


class _Fork(multiprocessing.get_context("forkserver").Process):
    """Starts in a tenth of the time that the command takes, and behaves like a Popen."""

    def __init__(self, *arguments):
        super().__init__(target=_serve, args=arguments)
        forkserver.set_forkserver_preload(["forked", "servers"])
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("PYTHONPATH", str(Path(__file__).parent), prepend=os.pathsep)
            forkserver.ensure_running()
        self.start()

    def poll(self):
        return self.exitcode

    def wait(self, timeout=None):
        self.join(timeout)
        return self.exitcode

    def send_signal(self, number):
        os.kill(self.pid, number)


class Server:
    """`ritz serve` on a free loopback port, which it keeps across restarts.

    With a `prefix`, even an empty one, the real command is run. Otherwise the server is forked, and
    calls `fault` first.
    """

    def __init__(self, data, *flags, prefix=None, fault=None):
        self.data, self.flags = Path(data), [*map(str, flags)]
        self.address, self._prefix = "127.0.0.1:0", prefix
        self.start(fault)

    def start(self, fault=None):
        self.log = self.data.with_name(f"{self.data.name}-{time.monotonic_ns()}.log")
        arguments = ["--listen", self.address, "--data", str(self.data), *self.flags]
        with self.log.open("w") as log:
            if self._prefix is None:
                self.process = _Fork(arguments, self.log, dict(os.environ), fault)
            else:
                command = [*self._prefix, *RITZ, "serve", *arguments]
                self.process = subprocess.Popen(command, stderr=log, stdin=subprocess.DEVNULL)

        def listening():
            assert self.process.poll() is None, self.log.read_text()
            return re.search(r"listening on (\S+),", self.log.read_text())

        self.address = eventually(listening, 240)[1]

    def stop(self):
        if self.process.poll() is None:
            self.process.terminate()
            if (status := self.process.wait(60)) is None:
                self.kill()
            assert status == 0, self.log.read_text()
        assert not [line for line in self.log.read_text().splitlines() if "Traceback" in line]

    def kill(self):
        self.process.kill()
        self.process.wait()

    def connect(self, *arguments, **options):
        return ritz.connect(self.address, *arguments, **options)

    def is_idle(self):
        return psutil.Process(self.process.pid).cpu_percent(0.3) < 30

    def events(self):
        return [json.loads(line) for line in self.log.read_text().splitlines() if line[:1] == "{"]

    @property
    def http_port(self):
        return int(re.search(r"serving HTTP on \S+:(\d+)", self.log.read_text())[1])

    def get(self, path):
        connection = HTTPConnection("127.0.0.1", self.http_port, timeout=10)
        try:
            connection.request("GET", path)
            reply = connection.getresponse()
            return reply.status, reply.read().decode()
        finally:
            connection.close()

    def metric(self, name, **labels):
        """The sum of its samples that have these labels."""
        families = text_string_to_metric_families(self.get("/metrics")[1])
        samples = (sample for family in families for sample in family.samples)
        return sum(
            s.value for s in samples if s.name == name and labels.items() <= s.labels.items()
        )
