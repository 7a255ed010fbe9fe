"""The limits of control groups, read from a made-up /proc and /sys."""

import pytest

from tams_hpc.farm import memory
from tams_hpc.farm import memory as memory_limits

V1, V2 = "cgroup cgroup rw,cpu,memory", "cgroup2 cgroup2 rw"


@pytest.mark.parametrize(
    ("system", "top", "membership", "limits"),
    [
        (V2, "/", "0::/pbs/7/task", {"pbs/7/task": "max", "pbs/7": "5000", "pbs": "9000"}),
        (V2, "/", "0::/user.slice/run.scope", {"user.slice/run.scope": "5000", "other": "10"}),
        (V2, "/", "0::/", {".": "5000"}),
        (V1, "/", "5:pids:/a\n4:cpu,memory:/lsf/job:7\n0::/a", {"lsf/job:7": "5000", "a": "10"}),
        (V1, "/", "4:cpu,memory:/lsf/7", {"lsf/7": "9223372036854771712", "lsf": "5000"}),
        (V1, "/box/1", "4:cpu,memory:/box/1/inner", {"inner": "5000", ".": "9000"}),
    ],
)
def test_the_least_limit_above_this_process_counts(
    world, tmp_path, monkeypatch, system, top, membership, limits
):
    (tmp_path / "cgroup").write_text(membership + "\n")
    mounts = (
        f"1 0 8:1 / / rw - ext4 /dev/a rw\n2 1 0:9 {top} {tmp_path}/a\\040b rw x:1 - {system}\n"
    )
    (tmp_path / "mountinfo").write_text(mounts)
    for group, limit in limits.items():
        folder = tmp_path / "a b" / group
        folder.mkdir(parents=True, exist_ok=True)
        (folder / ("memory.max" if system == V2 else "memory.limit_in_bytes")).write_text(limit)
    monkeypatch.setattr(memory_limits, "_PROCESS", tmp_path)
    assert memory.memory_per_rank(None, world) == 5000


@pytest.mark.ranks(2)
def test_a_limit_is_divided_only_among_the_ranks_that_share_it(world, monkeypatch):
    for job, expected in (10_000.0, 4000), (6000.0, 3000):
        limits = {"job": job, f"task {world.rank}": 4000.0}
        monkeypatch.setattr(memory, "memory_limits", limits.copy)
        assert memory.memory_per_rank(None, world) == expected
