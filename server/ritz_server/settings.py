"""A server's settings, and the limits that follow from its machine."""

import ipaddress
import os
from dataclasses import dataclass
from pathlib import Path


class StartError(Exception):
    """The server cannot start as it was asked to."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    listen: str
    data: Path
    threads: int
    memory: int
    redis: str | None = None
    idle_work: bool = True
    insecure: bool = False
    exit_with_stdin: bool = False

    def __post_init__(self) -> None:
        if self.listen.startswith("unix:") and self.listen != "unix:":
            return
        host, _, port = self.listen.rpartition(":")
        if not host or not port.isdecimal() or int(port) > 65535:
            raise StartError(f"--listen takes HOST:PORT or unix:PATH, not {self.listen!r}")
        if not _is_loopback(host) and not self.insecure:
            raise StartError(
                f"{host} is not a loopback address. Anyone who can reach it could use the server "
                "and delete its matrices; add --insecure if that is what you want"
            )


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def machine_memory() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
