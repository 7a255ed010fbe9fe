import sys
import time

import pytest
from mpi4py import MPI
from support import finish, start

from tams_hpc.cli.launch import mpirun
from tams_hpc.farm import counter
from tams_hpc.farm.groups import Farm

# A rank on another node takes numbers while the first rank is busy, with no MPI call.
BUSY_OWNER = """
import pathlib, sys, time
from mpi4py import MPI
from tams_hpc.farm import counter

world, flag = MPI.COMM_WORLD, pathlib.Path(sys.argv[1])
assert counter._window(world, shared=False) is not None
counter._node = lambda comm: comm.Split(min(comm.rank, 1))
numbers, deadline = counter.Counter(world), time.monotonic() + 30
if world.rank == 1:
    print(*(next(numbers) for _ in range(4)))
    flag.touch()
while world.rank == 0 and not flag.exists():
    assert time.monotonic() < deadline, "the other node waited for this rank"
    time.sleep(0.01)
numbers.free()
"""

# The first rank polls while the sender of a long report is busy, with no MPI call.
BUSY_SENDER = """
import pathlib, sys, time
from mpi4py import MPI
from tams_hpc.farm.groups import Farm

world, folder, received = MPI.COMM_WORLD, pathlib.Path(sys.argv[1]), []
farm, deadline = Farm(world, 1), time.monotonic() + 30

def wait_for(name):
    while not (folder / name).exists():
        assert time.monotonic() < deadline, "the first rank waited for this one"
        time.sleep(0.01)

def work(task):
    if world.rank == 1:
        farm.report(bytes(1_000_000))
        (folder / "sent").touch()
        wait_for("polled")
    else:
        wait_for("sent")
        for _ in range(100):
            farm.poll()
        (folder / "polled").touch()
    return False

farm.hand_out(2, work, received.append)
if world.rank == 0:
    print([len(report) for report in received])
"""


def pretend(monkeypatch, network):
    """Put the ranks on nodes of two, with or without one-sided operations."""
    window = counter._window
    if network != "one node":
        monkeypatch.setattr(counter, "_node", lambda comm: comm.Split(comm.rank // 2))
    if network == "windows within nodes":
        monkeypatch.setattr(
            counter, "_window", lambda comm, shared: window(comm, shared) if shared else None
        )
    if network == "no windows":
        monkeypatch.setattr(counter, "_window", lambda comm, shared: None)


def wait_without_mpi(flag):
    deadline = time.monotonic() + 30
    while not flag.exists():
        assert time.monotonic() < deadline, "another rank waited for this one"
        time.sleep(0.01)


@pytest.mark.ranks(1, 3, 4)
@pytest.mark.parametrize("size", [1, 2, 4])
@pytest.mark.parametrize("network", ["one node", "windows", "windows within nodes", "no windows"])
def test_each_task_is_done_once_by_a_whole_group(world, size, network, monkeypatch):
    pretend(monkeypatch, network)
    monkeypatch.setattr("tams_hpc.farm.groups._MOST_ARRIVING", 2)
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


@pytest.mark.ranks(4)
@pytest.mark.parametrize("network", ["one node", "windows within nodes"])
def test_free_groups_do_the_tasks_of_a_busy_first_rank(world, shared_folder, network, monkeypatch):
    pretend(monkeypatch, network)
    farm, done, flag = Farm(world, 1), [], shared_folder / f"last task done, {network}"

    def work(task):
        done.append(task)
        farm.report(bytes(100_000))
        if task == 21:  # with two nodes, the last of the first
            flag.touch()
        if world.rank == 0:
            wait_without_mpi(flag)
        return True

    farm.hand_out(22, work, lambda message: None)
    assert world.bcast(len(done)) <= 1
    farm.free()


def test_a_counter_that_needs_its_owners_help_is_not_used(tmp_path):
    """Open MPI's `pt2pt` makes one-sided operations out of messages, as many networks do."""
    components = finish(start(["sh", "-c", "ompi_info --parsable"])).stdout
    if "mca:osc:pt2pt" not in components or MPI.get_vendor()[0] != "Open MPI":
        pytest.skip("needs Open MPI 4")
    prefix, environment = mpirun(2)
    environment |= {"OMPI_MCA_osc": "pt2pt"}
    program = [sys.executable, "-m", "mpi4py", "-rc", "thread_level=funneled", "-c", BUSY_OWNER]
    done = finish(start([*prefix, *program, tmp_path / "flag"], env=environment))
    assert (done.returncode, done.stdout) == (0, "1 3 5 7\n"), done.stderr


def test_the_first_rank_does_not_wait_for_the_rest_of_a_long_report(tmp_path):
    """With no direct copy between processes, a long message needs its sender, as over TCP."""
    prefix, environment = mpirun(2)
    environment["OMPI_MCA_btl_vader_single_copy_mechanism"] = "none"
    environment["OMPI_MCA_smsc"] = "^cma,xpmem,knem"
    program = [sys.executable, "-m", "mpi4py", "-c", BUSY_SENDER, tmp_path]
    done = finish(start([*prefix, *program], env=environment))
    assert (done.returncode, done.stdout) == (0, "[1000000]\n"), done.stderr
