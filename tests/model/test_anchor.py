import gc

import pytest
from mpi4py import MPI
from petsc4py import PETSc
from tams_models.allen_cahn import AllenCahn

from tams_hpc.model.contract import release


@pytest.mark.ranks(2)
def test_an_object_that_one_rank_drops_late_leaves_no_rank_behind(world):
    """Without the anchor, the second rank's copy is freed, and the next model hangs."""
    comm, freed = world.Dup(), []
    key = MPI.Comm.Create_keyval(delete_fn=lambda *_: freed.append(True))
    model = AllenCahn().on(comm)
    vector = model.dm.createGlobalVec()
    vector.comm.tompi4py().Set_attr(key, 0)
    late = [model.dm] if comm.rank == 0 else []
    del model, vector
    gc.collect()
    PETSc.garbage_cleanup(comm)
    assert comm.allgather(freed) == [[], []]

    assert AllenCahn(cells=6).on(comm).dm.getSizes() == (6,)
    for each in late:
        each.destroy()
    gc.collect()
    PETSc.garbage_cleanup(comm)
    release(comm)
    assert comm.allgather(freed) == [[True], [True]]
    comm.Free()
