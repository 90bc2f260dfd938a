"""The machine's speeds for the cost model, measured at the first start and kept in a file.

Measuring them again at each start would let the noise of a timing change a plan.
"""

import json
import logging
import tempfile
from contextlib import suppress
from pathlib import Path

import llvmlite.binding
import platformdirs

from ritz_solvers.service import rates

log = logging.getLogger(__name__)

_FIELDS = ("flops", "bytes", "steps")


def rates_file() -> Path:
    """The file for this kind of processor. The nodes of a cluster may share a home folder."""
    processor = llvmlite.binding.get_host_cpu_name()
    return platformdirs.user_cache_path("ritz-machine") / f"rates-{processor}.json"


def machine_rates() -> rates.Rates:
    """Read the saved rates, or measure and save them if there are none."""
    path = rates_file()
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads(path.read_text())
        if all(1e3 < stored[name] < 1e20 for name in _FIELDS):
            return rates.Rates(**{name: stored[name] for name in _FIELDS})
    measured = rates.measure()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as file:
            json.dump({name: getattr(measured, name) for name in _FIELDS}, file)
        Path(file.name).replace(path)
    except OSError as error:
        log.info("the machine's rates cannot be kept, and are measured at each start: %s", error)
    return measured
