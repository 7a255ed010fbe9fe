import numpy as np
import scipy.fft
from mpi4py import MPI
from .horizontal import Horizontal

class FlowSolver:
    def __init__(self, p, basin, rows, comm):
        nz = p.nz
        self._comm = comm
        self._cells = np.array(comm.allgather((rows.stop - rows.start) * p.nx))
        self._edges = np.maximum(np.round(np.linspace(-4, nz, comm.size + 1)).astype(int), 1)
        self._mine = range(*self._edges[comm.rank : comm.rank + 2])
        self._horizontal = Horizontal.shared(p, basin, self._mine)
        self._cos = scipy.fft.dct(np.eye(nz), norm="ortho")
        below = np.arange(nz) < nz - 1
        self._down = -np.tril(np.ones((nz, nz))) * below[:, None]
        self._up = np.triu(np.ones((nz, nz))) * below
        self._direct = -self._up - np.diag(~below)
        self._below = below * 1.0
        self._counts = (np.arange(self._cells[comm.rank]) + rows.start > 0) * 1.0

    def __call__(self, right_side, out, transposed):
        C, n = self._cos, len(self._counts)
        u, v, w, p = right_side.reshape(n, -1, 4).transpose(2, 0, 1).copy()
        flow = out.reshape(n, -1, 4)
        if transposed:
            third, extra = w @ (self._up.T @ C), p.sum(axis=1)
        else:
            third, extra = p @ (self._down @ C), p[:, -1] + self._counts * (w @ self._below)
        planes = np.stack([u @ C, v @ C, third], axis=1)
        comm = self._comm
        mean = np.concatenate(comm.allgather(np.column_stack([planes[:, :, 0], extra])))
        mine = np.concatenate(comm.alltoall([planes[:, :, a:b].transpose(2,0,1) for a, b in zip(self._edges, self._edges[1:])]) if comm.size > 1 else [planes[:, :, 1:].transpose(2,0,1).copy()], axis=1)
        mine = np.ascontiguousarray(mine)
        if comm.rank == 0:
            self._horizontal.solve_mean(mean, transposed)
        self._horizontal.solve_modes(mine, transposed)
        cuts = np.cumsum(self._cells)[:-1]
        mean = comm.scatter(np.split(mean, cuts))
        back = comm.alltoall(np.split(mine, cuts, axis=1)) if comm.size > 1 else [mine]
        a, b, c = np.concatenate([mean[None, :, :3], *back]).transpose(2, 1, 0).copy()
        extra = mean[:, 3]
        flow[..., 0], flow[..., 1] = a @ C.T, b @ C.T
        if transposed:
            flow[..., 3] = (c @ C.T + p) @ self._down.T
            flow[:, -1, 3] += extra
            flow[..., 2] = w @ self._direct.T + np.outer(extra * self._counts, self._below)
        else:
            flow[..., 2] = c @ (C.T @ self._up) + w @ self._direct
            flow[..., 3] = p @ self._down + extra[:, None]
