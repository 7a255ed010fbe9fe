import time

import pytest

from tams_hpc.farm import groups
from tams_hpc.farm.groups import Farm


@pytest.mark.ranks(1, 3, 4)
@pytest.mark.parametrize("size", [1, 2, 4])
@pytest.mark.parametrize("one_sided", [True, False])
def test_each_task_is_done_once_by_a_whole_group(world, size, one_sided, monkeypatch):
    if not one_sided:
        monkeypatch.setattr(groups, "_window", lambda comm: None)
    farm, received = Farm(world, size), []

    def work(task):
        farm.report(farm.group.allgather(task))
        return True

    farm.hand_out(9, work, received.append)
    assert farm.group.size == min(size, world.size - size * farm.number)
    if world.rank == 0:
        assert sorted(tasks[0] for tasks in received) == list(range(9))
        assert all(len(set(tasks)) == 1 for tasks in received)
    farm.free()


@pytest.mark.ranks(2)
def test_a_free_group_does_not_wait_for_a_busy_first_rank(world, shared_folder):
    farm, done, flag = Farm(world, 1), [], shared_folder / "last-task-done"

    def work(task):
        done.append(task)
        if task == 19:
            flag.touch()
        deadline = time.monotonic() + 30
        while world.rank == 0 and not flag.exists() and time.monotonic() < deadline:
            time.sleep(0.01)  # makes no MPI call
        return True

    farm.hand_out(20, work, lambda message: None)
    assert world.bcast(len(done)) <= 1
    farm.free()
