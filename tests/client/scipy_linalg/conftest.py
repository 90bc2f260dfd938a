import logging

import pytest

from ritz.scipy import escalation, factors, operators, server
from scipy_suite import make_servers_free


@pytest.fixture(autouse=True)
def nothing_kept(monkeypatch):
    """No test sees what an earlier one has left in the process."""
    for recent in escalation._records, factors._kept, operators._solvers:
        recent._renew()
    monkeypatch.setattr(server, "_forgone", 0.0)


@pytest.fixture
def served(client, monkeypatch):
    """A client of a server to which even small systems go."""
    monkeypatch.setenv("RITZ_SERVER", client.address)
    make_servers_free(monkeypatch)
    return client


@pytest.fixture(params=["here", "served"])
def anywhere(request):
    if request.param == "served":
        client = request.getfixturevalue("served")
        yield
        assert client.matrices()
    else:
        yield


@pytest.fixture
def routes(caplog):
    """Returns the routes that the calls so far have logged."""
    caplog.set_level(logging.DEBUG, "ritz.scipy")
    return lambda: [message.partition(": ")[2] for message in caplog.messages]
