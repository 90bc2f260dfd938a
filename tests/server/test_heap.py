"""Freed memory is kept for reuse only while that is safe and of use."""

import json
import platform
import subprocess
import sys

import pytest

# In a process of its own, as a policy changes the allocator for good.
SCRIPT = """
import json
from ritz_server.resources.heap import Policy
from ritz_server.resources.machine import resident_memory

def is_kept(*later):
    policy = Policy(budget=100)
    policy.apply(10, now=0, used=0)
    array = b"x" * (128 << 20)
    before = resident_memory()
    del array
    policy.apply(*later)
    return resident_memory() > before - (64 << 20)

states = {"at work": (10, 60, 30), "at rest": (10, 60, 0), "over half": (60, 1, 1)}
print(json.dumps({name: is_kept(*state) for name, state in states.items()}))
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the policy is for glibc")
def test_freed_memory_is_kept_only_at_work_and_within_half_the_budget():
    kept = json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT]))
    assert kept == {"at work": True, "at rest": False, "over half": False}
