"""Memory for stored states."""

import numpy as np


class Pool:
    """Rows of one length, each in a numbered slot that is reused once it is released.

    Rows are written in place: ask which slots are `vacant`, fill the first few, and `take` those.
    Released slots come before new ones, whose pages cost no memory until they are written.
    """

    def __init__(self, row_length: int) -> None:
        self.rows = np.empty((0, row_length))
        self._slots = np.empty(0, np.int64)  # from `_taken` on, the vacant ones
        self._taken = 0

    def __len__(self) -> int:
        return self._taken

    def vacant(self, count: int) -> np.ndarray:
        """The next `count` slots. This may move `rows`."""
        if (missing := self._taken + count - len(self.rows)) > 0:
            self._grow(max(missing, len(self.rows) // 4))
        return self._slots[self._taken : self._taken + count]

    def take(self, count: int) -> np.ndarray:
        """Hold the first `count` vacant slots, and return them."""
        slots = self.vacant(count).copy()
        self._taken += count
        return slots

    def release(self, slots: np.ndarray) -> None:
        self._taken -= len(slots)
        self._slots[self._taken : self._taken + len(slots)] = slots

    def clear(self) -> None:
        self._slots, self._taken = np.arange(len(self.rows)), 0

    def _grow(self, extra: int) -> None:
        # Resizing in place lets the system move pages rather than hold two copies,
        # and NumPy does not fill the new part of a read-only array with zeros.
        before = len(self.rows)
        self.rows.flags.writeable = False
        try:
            self.rows.resize((before + extra, self.rows.shape[1]), refcheck=False)
        finally:
            self.rows.flags.writeable = True
        self._slots = np.concatenate([self._slots, np.arange(before, before + extra)])
