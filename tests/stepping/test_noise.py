import numpy as np
import pytest
from scipy import stats

from tams_hpc.stepping.noise import Noise
from tams_hpc.stepping.runner import Pool


@pytest.mark.parametrize("seed", range(5))
def test_normals_are_box_muller_on_numpys_philox(seed):
    key0, key1, realization, segment = np.random.default_rng(seed).integers(2**62, size=4).tolist()
    counter = np.array([0, segment, realization, 0], np.uint64)
    bits = np.random.Philox(key=np.array([key0, key1], np.uint64), counter=counter).random_raw(4000)
    first, second = (((bits >> np.uint64(12)) + 0.5) * 2.0**-52).reshape(-1, 2).T
    expected = np.sqrt(-2 * np.log(first)) * [
        np.cos(2 * np.pi * second),
        np.sin(2 * np.pi * second),
    ]
    # NumPy raises the counter before its first block.
    found = Noise(key0, key1, realization).normals(segment, first=4, count=4000)
    assert found == pytest.approx(expected.T.ravel(), abs=1e-13)


def test_any_part_can_be_drawn_alone():
    stream, random = Noise(1, 2, 3), np.random.default_rng(0)
    whole = stream.normals(7, 0, 300)
    for first, count in random.integers(0, 150, (200, 2)):
        assert list(stream.normals(7, first, count)) == list(whole[first : first + count])


def test_every_part_of_the_key_gives_independent_normals():
    keys = [(1, 2, 3, 4), (9, 2, 3, 4), (1, 9, 3, 4), (1, 2, 9, 4), (1, 2, 3, 9), (1, 2, 4, 3)]
    samples = [Noise(*key[:3]).normals(key[3], 0, 100_000) for key in keys]
    assert abs(np.corrcoef(samples) - np.eye(len(keys))).max() < 0.015
    assert stats.kstest(np.ravel(samples), "norm").pvalue > 0.01
    assert stats.kstest(Noise(1, 2, 3).uniforms(np.arange(50_000)), "uniform").pvalue > 0.01


def test_the_pool_keeps_rows_apart_and_reuses_slots():
    pool, held, random = Pool(3), {}, np.random.default_rng(0)
    for _ in range(300):
        rows = random.random((random.integers(10), 3))
        slots = pool.vacant(len(rows) + 2)
        pool.rows[slots[: len(rows)]] = rows
        held |= dict(zip(pool.take(len(rows)).tolist(), rows, strict=True))
        gone = [slot for slot in held if random.random() < 0.3]
        pool.release(np.array(gone, np.int64))
        held = {slot: row for slot, row in held.items() if slot not in gone}
        assert len(pool) == len(held)
        assert all((pool.rows[slot] == row).all() for slot, row in held.items())
    assert len(pool.rows) < 60
