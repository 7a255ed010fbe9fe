"""The global ocean's data: files as users save them give the same world, or a clear error."""

from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from tams_models.ocean_global import OceanGlobal
from tams_models.ocean_global.parameters import DEBIAN_DATA
from worlds import DEPTHS, FILES, LATITUDES, LONGITUDES, fields, made_up, write

import tams_hpc as tams


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    return made_up(tmp_path_factory.mktemp("world"))


def world_with(keys):
    return OceanGlobal(**keys).load_world()


def assert_same(world, other):
    assert (world.levels == other.levels).all()
    assert (world.atlantic == other.atlantic).all()
    for name in "temperature", "salinity", "winter", "stress":
        np.testing.assert_allclose(getattr(world, name), getattr(other, name), 1e-9, 1e-9)


def test_the_world_has_the_means_of_its_files(keys):
    world = world_with(keys)
    row, column = world.mesh.cell_at(2.0, -42.0)  # the cell from 4°S to 8°N
    assert world.levels[row, column] == 3
    assert world.atlantic[row, column]
    assert not world.atlantic[row, 0]
    assert world.levels[world.mesh.cell_at(2.0, 45.0)] == 0
    depth = world.mesh.depths[1] / 2
    warmth = 1 - (np.sin(np.radians([-4, 8])) ** 3 @ [-1, 1]) / 3 / np.sin(np.radians([4, 8])).sum()
    top = 1 + 26 * warmth * np.interp(depth, DEPTHS, np.exp(-DEPTHS / 600))
    assert world.temperature[row, column, 0] == pytest.approx(top, rel=1e-3)
    assert world.winter == pytest.approx(3.0)
    assert (world.patch(50, 70) * world.areas).sum() == pytest.approx(1e6)


ARRANGEMENTS = {
    "from 0°E": ({"longitudes": np.roll(LONGITUDES, 60) % 360}, lambda x: np.roll(x, 60, -1)),
    "past 360°": ({"longitudes": LONGITUDES + 201}, lambda x: np.roll(x, -67, -1)),
    "westward": ({"longitudes": LONGITUDES[::-1]}, lambda x: x[..., ::-1]),
    "from the north": ({"latitudes": LATITUDES[::-1]}, lambda x: x[..., ::-1, :]),
    "a seam twice": ({"longitudes": [*LONGITUDES, 181.5]}, lambda x: np.append(x, x[..., :1], -1)),
    "heights": ({"depths": -DEPTHS[::-1]}, lambda x: x[::-1] if len(x) == len(DEPTHS) else x),
    "swapped": ({"swapped": True}, lambda x: x),
    "classic": ({"format": "NETCDF3_CLASSIC"}, lambda x: x),
}


@pytest.mark.parametrize("name", ARRANGEMENTS)
def test_the_order_of_the_axes_does_not_matter(keys, tmp_path, name):
    options, arrange = ARRANGEMENTS[name]
    variables = {name: (arrange(values), unit) for name, (values, unit) in fields().items()}
    path = write(tmp_path / "all.nc", variables, **options)
    assert_same(world_with(keys | {f"{kind}_file": path for kind in FILES}), world_with(keys))


def test_other_names_units_and_marks_of_land_give_the_same_world(keys, tmp_path):
    known = {name: values for name, (values, _) in fields().items()}
    drag = 1.5 * 1.2 * 1.3e-3
    speed = np.sqrt(np.hypot(known["taux"], known["tauy"]) / drag)
    variables = {
        "deptho": (np.where(known["elevation"] < 0, -known["elevation"] / 1e3, np.nan), "km"),
        "thetao": (np.nan_to_num(known["TEMP"] + 273.15), "K"),
        "so": (np.nan_to_num(known["SALT"]), "0.001"),
        "u10": (known["taux"] / drag / speed, "m s**-1"),
        "v10": (known["tauy"] / drag / speed, "m s**-1"),
        "tos": (known["SST"], "degrees_C"),
    }
    path = write(tmp_path / "all.nc", variables)
    assert_same(world_with(keys | {f"{kind}_file": path for kind in FILES}), world_with(keys))


def flooded(heights):
    return np.where(LATITUDES[:, None] > 70, -3000, heights)


@pytest.mark.parametrize(
    ("kind", "name", "change", "unit", "words"),
    [
        ("depth", "elevation", None, "m", "has no height of the ground .* its variables are lat"),
        ("depth", "elevation", abs, "m", "shows no sea, where heights are negative"),
        ("depth", "elevation", np.negative, "m", "has no sea at 28°N 45°W"),
        ("depth", "elevation", flooded, "m", "leaves the Atlantic open to the Pacific"),
        ("depth", "elevation", np.copy, None, "gives elevation no units; use one of m, meter"),
        ("climatology", "SALT", None, "psu", "has no salinity"),
        ("climatology", "TEMP", np.copy, "degF", "gives TEMP the units 'degF'"),
        (
            "climatology",
            "TEMP",
            lambda x: x + 273,
            "degC",
            "temperature from 274.* Check its units",
        ),
        (
            "climatology",
            "SALT",
            lambda x: np.nan_to_num(x, nan=-999),
            "psu",
            "land has the variable's _FillValue",
        ),
        ("climatology", "TEMP", lambda x: x[0], "degC", "no depth in metres"),
        ("wind", "taux", lambda x: np.where(x > 0.05, x, np.nan), "Pa", "for only .*% of the sea"),
        ("winter", "SST", lambda x: x[:1], "degC", "twelve months, and has 1"),
    ],
)
def test_a_fault_in_a_file_is_named(keys, tmp_path, kind, name, change, unit, words):
    variables = {each: fields()[each] for each in FILES[kind]}
    values = variables.pop(name)[0]
    path = write(
        tmp_path / "bad.nc", variables | ({name: (change(values), unit)} if change else {})
    )
    with pytest.raises(
        tams.InputError, match=rf"\[model\] {kind}_file: .*bad.nc .*{words}"
    ) as info:
        world_with(keys | {f"{kind}_file": path})
    assert info.value.key == f"model.{kind}_file"


def test_files_that_are_missing_cut_or_regional_are_named(keys, tmp_path):
    heights = fields()["elevation"][0]
    whole = write(tmp_path / "whole.nc", {"z": (heights, "m")}, format="NETCDF3_CLASSIC")
    (tmp_path / "cut.nc").write_bytes(Path(whole).read_bytes()[:40_000])
    (tmp_path / "text.nc").write_text("<html>Not found</html>")
    write(tmp_path / "part.nc", {"z": (heights[:, 30:70], "m")}, longitudes=LONGITUDES[30:70])
    faults = {"none": "No such file", "text": "cannot be read", "cut": "cut short"}
    for name, words in (faults | {"part": "must cover all longitudes"}).items():
        with pytest.raises(tams.InputError, match=f"depth_file: .*{name}.nc .*{words}"):
            world_with(keys | {"depth_file": str(tmp_path / f"{name}.nc")})
    with pytest.raises(tams.InputError, match=r"data: .*etopo60.cdf .* ferret-datasets"):
        OceanGlobal(data=str(tmp_path)).on(MPI.COMM_SELF)


@pytest.mark.skipif(not Path(DEBIAN_DATA).is_dir(), reason="needs ferret-datasets")
def test_the_real_ocean_has_its_known_area_and_volume():
    """Charette and Smith (2010) give 361.8e6 km² and 1.335e9 km³. Ours lacks most of the Arctic."""
    world = world_with({})
    assert world.areas.sum() / 1e12 == pytest.approx(361.8 - 14, rel=0.03)
    assert (world.areas * world.mesh.depths[world.levels]).sum() == pytest.approx(1.335e18, 0.04)
    assert world.levels[world.mesh.cell_at(35.0, 18.0)] == 0  # the Mediterranean
