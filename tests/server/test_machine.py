"""The limits of containers, and a system that has none of Linux's files and calls."""

import os
from functools import partial

import psutil
import pytest
from prometheus_client import ProcessCollector

from ritz_server.monitoring import metrics
from ritz_server.resources import machine

GB = 1 << 30
V1_MOUNTS = [("cgroup", "rw,memory", "memory"), ("cgroup", "rw,cpu,cpuacct", "cpu,cpuacct")]
V1_LIMITS = {
    "memory/{}/memory.limit_in_bytes": GB,
    "cpu,cpuacct/{}/cpu.cfs_quota_us": 250_000,
    "cpu,cpuacct/{}/cpu.cfs_period_us": 100_000,
}
V2_MOUNTS, V2_LIMITS = [("cgroup2", "rw", "")], {"{}/memory.max": GB, "{}/cpu.max": "250000 100000"}


@pytest.mark.parametrize(
    ("own", "root", "limited"),
    [
        ("/", "/", "."),  # in a cgroup namespace
        ("/docker/abc", "/docker/abc", "."),  # a container that sees only its own cgroup
        ("/slurm/job_1/step_0", "/", "slurm/job_1"),  # a parent has the limit
        ("/a b:c/d", "/a\\040b:c", "d"),
    ],
)
@pytest.mark.parametrize("version", ["1", "hybrid", "2"])
def test_the_limits_of_a_cgroup_are_found(tmp_path, monkeypatch, version, own, root, limited):
    v1_groups = [f"5:memory:{own}", f"4:cpu,cpuacct:{own}", "3:cpuset:/"]
    v2_groups = [f"0::{own}"]
    groups = {"1": v1_groups, "hybrid": v1_groups + v2_groups, "2": v2_groups}[version]
    mounts, limits = (V2_MOUNTS, V2_LIMITS) if version == "2" else (V1_MOUNTS, V1_LIMITS)
    mounts = [("ext4", "rw", ".."), *mounts]
    if version == "hybrid":
        mounts.append(("cgroup2", "rw", "unified"))
    lines = (
        f"30 25 0:26 {root} {tmp_path / 'fs' / name} rw shared:9 - {kind} {kind} {options}"
        for kind, options, name in mounts
    )
    (tmp_path / "cgroup").write_text("\n".join(groups))
    (tmp_path / "mountinfo").write_text("\n".join(lines))
    unlimited = [2**63 - 4096, -1, 100_000] if version != "2" else ["max", "max 100000"]
    for folder, values in ((".", unlimited), (limited, limits.values())):
        for name, value in zip(limits, values, strict=True):
            file = tmp_path / "fs" / name.format(folder)
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(f"{value}\n")
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (machine.machine_memory(), machine.available_cores()) == (GB, 3)


def test_without_proc_and_affinity_the_whole_machine_is_used(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_PROCESS", tmp_path / "missing")
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    assert machine.available_cores() == os.cpu_count()
    assert machine.machine_memory() == psutil.virtual_memory().total


def test_without_proc_the_process_still_has_metrics(tmp_path, monkeypatch):
    monkeypatch.setattr(metrics, "ProcessCollector", partial(ProcessCollector, proc=str(tmp_path)))
    registry = metrics.Metrics().registry
    assert registry.get_sample_value("process_resident_memory_bytes") > 1 << 20
    assert registry.get_sample_value("process_cpu_seconds_total") > 0
