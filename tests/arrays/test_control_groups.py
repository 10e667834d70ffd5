"""A job's limits, from mock control groups of either version."""

import pytest

from gpudeconv.arrays import control_groups
from gpudeconv.arrays.hardware import usable_cores
from gpudeconv.arrays.memory import free_host_memory

SECOND_VERSION = {
    "membership": "0::/jobs/17/step\n",
    "jobs/17/step/memory.max": "max\n",
    "jobs/17/step/cpu.max": "max 100000\n",
    "jobs/17/memory.max": "5000000\n",
    "jobs/17/memory.stat": "anon 900000\nfile 3000000\nshmem 100000\nanon_thp 7\n",
    "jobs/cpu.max": "50000 100000\n",
}
FIRST_VERSION = {
    "membership": "5:memory:/jobs/17\n4:cpu,cpuacct:/jobs/17\n1:name=systemd:/\n",
    "memory/memory.limit_in_bytes": "9223372036854771712\n",
    "memory/jobs/17/memory.limit_in_bytes": "5000000\n",
    "memory/jobs/17/memory.stat": "rss 5\ntotal_cache 3000000\ntotal_rss 1000000\ntotal_rss_huge 7\n",
    "cpu/cpu.cfs_quota_us": "-1\n",
    "cpu/cpu.cfs_period_us": "100000\n",
    "cpu/jobs/17/cpu.cfs_quota_us": "100000\n",
    "cpu/jobs/17/cpu.cfs_period_us": "100000\n",
}
IN_A_CONTAINER = {name.replace("jobs/17/", ""): text for name, text in FIRST_VERSION.items()}


@pytest.mark.parametrize("files", [SECOND_VERSION, FIRST_VERSION, IN_A_CONTAINER])
def test_the_tightest_limit_on_the_way_to_the_root_holds(tmp_path, monkeypatch, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(control_groups, "ROOT", tmp_path)
    monkeypatch.setattr(control_groups, "MEMBERSHIP", tmp_path / "membership")
    caches = control_groups.cores_in_groups, control_groups._limited_in_memory
    try:
        for cached in caches:
            cached.cache_clear()
        assert (free_host_memory(), usable_cores()) == (4_000_000, 1)
    finally:
        for cached in caches:
            cached.cache_clear()
