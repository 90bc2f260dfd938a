"""How a client finds the server that has a data folder to itself."""

from pathlib import Path

import platformdirs

LOCK_FILE = "server.lock"
ADDRESS_FILE = "server.address"
DEFAULT_ADDRESS = "127.0.0.1:7878"


def default_data_dir() -> Path:
    return platformdirs.user_cache_path("ritz")
