"""A server's settings, and the combinations that are refused."""

from dataclasses import dataclass, field
from pathlib import Path

from ritz_proto.local import is_local

_LEAST_MEMORY, _LEAST_STORAGE = 300 << 20, 64 << 10


class StartError(Exception):
    """The server cannot start as it was asked to."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The flags of `ritz serve`, as its `--help` explains. Bad ones raise StartError."""

    listen: str
    data: Path
    threads: int | None = None
    memory: int | None = None
    storage: int = 0
    """The bytes that each tenant may store, or 0 for a share of the disk."""
    max_streams: int = 1024
    idle_work: bool = True
    redis: str | None = field(default=None, repr=False)
    store: str | None = None
    ray: str | None = None
    mpi: bool = False
    spread_above: int | None = None
    tokens: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    insecure: bool = False
    http: str | None = None
    insecure_http: bool = False
    drain: float = 30.0
    log_level: str = "info"
    exit_with_stdin: bool = False

    def __post_init__(self) -> None:
        self._check_access()
        memory, storage = self.memory or _LEAST_MEMORY, self.storage or _LEAST_STORAGE
        if memory < _LEAST_MEMORY or storage < _LEAST_STORAGE:
            raise StartError(
                "--memory takes at least 300M, and --storage 64K: is the unit missing?"
            )
        if self.http:
            _check_address("--http takes HOST:PORT", self.http)
            if not (is_local(self.http) or self.insecure_http or self.insecure):
                raise StartError(
                    f"--http {self.http} is not a loopback address, and its metrics name every "
                    "tenant to anyone; add --insecure-http if only your own network can reach it"
                )
        if self.mpi and self.ray:
            raise StartError("--mpi and --ray exclude each other: start a server for each")
        if self.spread_above and not self.mpi:
            raise StartError("--spread-above needs --mpi")
        for name in ("store", "ray"):
            if getattr(self, name) and not self.redis:
                raise StartError(
                    f"--{name} needs --redis, through which all that share a store agree"
                )

    @property
    def store_location(self) -> Path | str:
        """The store's URL, or its absolute path."""
        if self.store and "://" in self.store:
            return self.store
        return Path(self.store or self.data / "store").absolute()

    def _check_access(self) -> None:
        if bool(self.tls_cert) != bool(self.tls_key):
            raise StartError("--tls-cert and --tls-key go together")
        if self.listen.startswith("unix:") and self.listen != "unix:":
            if self.tls_cert:
                raise StartError("a Unix socket takes no TLS: its folder's permissions guard it")
            return
        _check_address("--listen takes HOST:PORT or unix:PATH", self.listen)
        guards = {"--tokens": self.tokens, "--tls-cert and --tls-key": self.tls_cert}
        missing = [flags for flags, given in guards.items() if not given]
        if missing and not (is_local(self.listen) or self.insecure):
            raise StartError(
                f"{self.listen} is not a loopback address, so it needs {', '.join(missing)}. Add "
                "--insecure instead if anyone on the network may read, use and delete everything"
            )


def _check_address(rule: str, address: str) -> None:
    host, _, port = address.rpartition(":")
    if not host or not (port.isascii() and port.isdecimal()) or len(port) > 5 or int(port) > 65535:
        raise StartError(f"{rule}, not {address!r}")
