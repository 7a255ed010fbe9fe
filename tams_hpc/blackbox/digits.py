"""Finding the numbers in a restart file that rounding may hold still.

A number that moves by much more than its last digit in each step gets only a little more noise. One
that moves by less loses its whole change. Those are found in text, and in single precision.
"""

import os
import re
import string
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path

import numpy as np

from . import state_files

_LARGEST = 2**24
"""A larger file is not read."""
_STILL = 3
"""A number hardly moves if it does so by no more than this many of its last digits."""
_FEWEST_DIGITS, _ALL_DIGITS = 4, 15

_TEXT = string.printable.encode()
_NUMBER = re.compile(rb"(?<![\w.])([-+]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([-+]?\d{1,3}))?(?![\w.])")

Nudged = tuple[bytes, str] | None
"""A file's new content and one of the numbers that were changed, if there were any."""


def nudge(
    along: Sequence[str], across: Sequence[str], target: str, units: int, is_alternating: bool
) -> str | None:
    """Copy a state with its still numbers moved by some `units` of their last digit.

    Returns one of them, or None, with no copy, if there are none.

    Args:
        along: The states of one path. The first is copied.
        across: States from one step, on different seeds.
        is_alternating: Whether to move every other one down, so that differences change too.
    """
    example, pattern = None, (units, -units) if is_alternating else (units,)
    for file in state_files.files_in(along[0]):
        inner = file[len(along[0]) :]
        paths = [Path(each + inner) for each in (*along, *across)]
        if all(each.is_file() and each.stat().st_size < _LARGEST for each in paths):
            contents = [each.read_bytes() for each in paths]
            whole = b"".join(contents)
            change = _in_text if len(whole.translate(None, _TEXT)) < len(whole) / 20 else _in_floats
            if found := change(contents, len(along), pattern):
                if not os.path.lexists(target):
                    state_files.copy(along[0], target)
                Path(target + inner).write_bytes(found[0])
                example = found[1]
    return example


def _in_text(contents: list[bytes], steps: int, pattern: tuple[int, ...]) -> Nudged:
    rows = [list(_NUMBER.finditer(each)) for each in contents]
    if len({len(row) for row in rows}) > 1 or not rows[0]:
        return None
    shape = len(rows), len(rows[0])
    parts = [(Decimal(each[1].decode()), int(each[2] or 0)) for row in rows for each in row]
    values = np.reshape([float(digits.scaleb(power)) for digits, power in parts], shape)
    lengths = np.reshape([len(digits.as_tuple().digits) for digits, _ in parts], shape)
    lasts = np.reshape([int(digits.as_tuple().exponent) + power for digits, power in parts], shape)
    leads = (lasts + lengths - 1)[0]
    is_noisy = np.ptp(values[steps:], axis=0) > 0
    # The writer has a count of digits, as with %g, or of decimals, as with %f.
    counts = lengths.max(axis=0)[is_noisy]
    is_fixed = (np.ptp(lasts, axis=0) == 0) & (lasts[0] < -1)
    if len(counts := counts[counts >= _FEWEST_DIGITS]):
        if counts.min() >= _ALL_DIGITS:
            return None
        places = np.minimum(lasts.min(axis=0), leads - counts.min() + 1)
    elif (is_fixed & is_noisy).any():
        places = np.where(is_fixed, lasts[0], -300)
    else:
        return None
    changes = np.median(np.abs(np.diff(values[:steps], axis=0)), axis=0)
    has_point = np.reshape([b"." in each[1] for row in rows for each in row], shape).any(axis=0)
    still = np.flatnonzero((changes <= _STILL * 10.0**places) & has_point & (places > -300))
    if len(still) < len(pattern):
        return None
    pieces, end = [], 0
    for number, column in enumerate(still):
        (digits, power), found = parts[column], rows[0][column]
        moved = digits + Decimal(pattern[number % len(pattern)]).scaleb(int(places[column]) - power)
        pieces += [contents[0][end : found.start(1)], format(moved, "f").encode()]
        end = found.end(1)
    largest = still[places[still].argmax()]
    return b"".join([*pieces, contents[0][end:]]), rows[0][largest][0].decode()


def _in_floats(contents: list[bytes], steps: int, pattern: tuple[int, ...]) -> Nudged:
    """The halves of a double are told from floats by their wild sizes."""
    if len({len(each) for each in contents}) > 1:
        return None
    count = len(contents[0]) // 4
    letters = np.frombuffer(contents[0], np.uint8, 4 * count).reshape(count, 4)
    is_text = ((letters >= 32) & (letters < 127) | (letters == 0)).all(axis=1) & (
        letters[:, 0] > 64
    )
    for order in "<>":
        words = np.array([np.frombuffer(each, f"{order}i4", count) for each in contents])
        with np.errstate(invalid="ignore"):
            sizes = np.abs(words.astype("i4").view("f4"))
            is_float = (sizes > 1e-12) & (sizes < 1e12)
        is_noisy = (words[steps:] != words[steps]).any(axis=0)
        if is_noisy.any() and (is_float | (words == 0))[:, is_noisy].all():
            changes = np.median(np.abs(np.diff(words[:steps].astype(float), axis=0)), axis=0)
            still = np.flatnonzero((changes <= _STILL) & is_float[0] & ~is_text)
            if len(still) >= len(pattern):
                moved = words[0].astype(f"{order}i4")
                moved[still] += np.resize(pattern, len(still)).astype("i4")
                example = f"{sizes[0, still].max():.7g}, in single precision,"
                return moved.tobytes() + contents[0][4 * count :], example
    return None
