"""Memory for stored states."""

import numpy as np


class Pool:
    """Rows of one length, each in a numbered slot that is reused once it is released."""

    def __init__(self, row_length: int) -> None:
        self.rows = np.empty((0, row_length))
        self._free = np.empty(0, np.int64)
        self._available = 0

    def __len__(self) -> int:
        return len(self.rows) - self._available

    def put(self, rows: np.ndarray) -> np.ndarray:
        """Copy `rows` in, and return their slots."""
        if len(rows) > self._available:
            self._grow(max(len(rows) - self._available, len(self.rows) // 4))
        self._available -= len(rows)
        slots = self._free[self._available : self._available + len(rows)].copy()
        self.rows[slots] = rows
        return slots

    def release(self, slots: np.ndarray) -> None:
        self._free[self._available : self._available + len(slots)] = slots
        self._available += len(slots)

    def clear(self) -> None:
        self._free[:] = np.arange(len(self.rows))
        self._available = len(self.rows)

    def _grow(self, extra: int) -> None:
        # Resizing in place lets the system move pages rather than hold two copies.
        before = len(self.rows)
        self.rows.resize((before + extra, self.rows.shape[1]), refcheck=False)
        self._free.resize(before + extra, refcheck=False)
        self.release(np.arange(before, before + extra))
