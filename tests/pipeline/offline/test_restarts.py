"""What becomes of members' files: their forms, their faults, and a run that is cut off."""

import os
import shutil

import netCDF4
import numpy as np
import pytest
import xarray as xr
from globe import analysed, floats, ocean, restarts, stored
from support import status_of

from implicitda.models import InputError
from implicitda.pipeline import open_results
from implicitda.pipeline.grids import ensemble
from implicitda.pipeline.offline import desk, job, tiling
from implicitda.pipeline.store import folder

pytestmark = pytest.mark.filterwarnings("ignore::implicitda.pipeline.InconsistencyWarning")

LOCAL = {"radius": 2500}
PACKED = {"dtype": "i2", "scale_factor": 1e-3, "add_offset": 10.0, "_FillValue": -32768}


def contents(path):
    return {e: (e.read_bytes(), e.stat().st_mtime_ns) for e in path.rglob("*") if e.is_file()}


def with_a_history(members):
    both = xr.concat([members - 1, members], "time").assign_coords(time=[1.0, 2.0])
    return both.transpose("member", ...)


@pytest.mark.parametrize(
    ("change", "storage", "slack"),
    [
        (None, {"format": "NETCDF3_CLASSIC", "encoding": {"temp": {"_FillValue": 1e20}}}, 0),
        (None, {"encoding": {"temp": {"zlib": True, "chunksizes": (2, 3, 3)}}}, 0),
        (None, {"format": "NETCDF3_64BIT", "encoding": {"temp": PACKED}}, 3e-3),
        (
            None,
            {"zarr_format": 2, "encoding": {"temp": {"_FillValue": -999.0, "chunks": (2, 4, 4)}}},
            0,
        ),
        (None, {"zarr_format": 3, "consolidated": False, "encoding": {"temp": PACKED}}, 3e-3),
        (lambda each: each.astype("f4"), {}, 1e-5),
        (
            lambda each: each.transpose("member", "lon", "lat", "depth").isel(
                lat=slice(None, None, -1)
            ),
            {},
            0,
        ),
        (with_a_history, {"unlimited_dims": ["time"]}, 0),
    ],
    ids=["classic", "compressed", "packed", "zarr 2", "packed zarr", "single", "turned", "records"],
)
def test_only_the_analysed_cells_change(tmp_path, monkeypatch, change, storage, slack):
    table, members = floats(lat=-60.0), ocean()
    analysed(restarts(tmp_path / "plain", members), table, tmp_path / "right", LOCAL)
    for each in (tiling, ensemble):
        monkeypatch.setattr(each, "PIECE", 100)
    members = (
        (change or xr.Dataset.copy)(members)
        .assign(ice=members["ssh"] * 2, steps=7)
        .assign_attrs(title="x")
    )
    files = restarts(tmp_path / "in", members, **storage)
    for each in (tmp_path / "in").rglob("*"):
        each.chmod(0o555)
    before = contents(tmp_path / "in")
    analysed(files, table, tmp_path / "out", LOCAL, tile=11)
    assert contents(tmp_path / "in") == before

    found, right = stored(tmp_path / "out"), stored(tmp_path / "right")
    found = found.isel(time=-1, missing_dims="ignore", drop=True).reindex_like(right)
    xr.testing.assert_allclose(
        found[["temp", "ssh"]].transpose(*right["temp"].dims), right, rtol=0, atol=slack + 1e-9
    )
    name, engine = f"03{files.suffix}", "zarr" if files.suffix == ".zarr" else "netcdf4"
    options = {"engine": engine, "decode_cf": False} | (
        {"consolidated": False} if engine == "zarr" else {}
    )
    old, new = (xr.load_dataset(tmp_path / e / name, **options) for e in ("in", "out/members"))
    xr.testing.assert_identical(old.drop_vars(["temp", "ssh"]), new.drop_vars(["temp", "ssh"]))
    for part in ({"lat": [15, 45, 75]}, *[{"time": 1}] * ("time" in old.dims)):
        xr.testing.assert_identical(old.sel(part), new.sel(part))
    assert not old["temp"].equals(new["temp"])
    for key in ("dtype", "zlib", "chunksizes", "chunks"):
        assert old["temp"].encoding.get(key) == new["temp"].encoding.get(key)


def test_coordinates_and_mask_may_lie_in_another_file_and_members_in_folders(tmp_path):
    members = ocean()
    analysed(restarts(tmp_path / "plain", members), floats(), tmp_path / "right", LOCAL)
    members.isel(member=0)["temp"].notnull().astype("i1").rename("wet").to_netcdf(
        tmp_path / "mesh.nc"
    )
    bare = members.fillna(0).drop_vars(list(members.coords))
    for row in range(12):
        (tmp_path / f"in/m{row + 1}").mkdir(parents=True)
        bare.isel(member=row).to_netcdf(tmp_path / f"in/m{row + 1}/restart.nc")
    files, mesh = tmp_path / "in/*/restart.nc", str(tmp_path / "mesh.nc")
    with pytest.warns(
        UserWarning, match="cells of (temp|ssh) are the same in all members. If those are land"
    ):
        analysed(files, floats(), tmp_path / "unmasked", LOCAL, coordinates=mesh)
    analysed(files, floats(), tmp_path / "out", LOCAL, coordinates=mesh, mask="wet")
    found = xr.load_dataset(tmp_path / "out/members/m10/restart.nc")["temp"]
    np.testing.assert_allclose(found, stored(tmp_path / "right")["temp"][9].fillna(0), atol=1e-9)
    (tmp_path / "in/m12/restart.nc").unlink()
    with pytest.raises(InputError, match=r"m12/restart\.nc is missing"):
        analysed(files, floats(), tmp_path / "other", LOCAL, coordinates=mesh)


def test_value_beyond_a_packing_is_put_at_its_edge_with_a_warning(tmp_path):
    files = restarts(tmp_path / "in", ocean(), encoding={"temp": PACKED | {"scale_factor": 2e-4}})
    table = floats(3, value=30.0, variable="temp", depth=5.0)
    with pytest.warns(UserWarning, match="of temp lay beyond the range of its packing"):
        analysed(files, table, tmp_path / "out", LOCAL | {"inflation": 1})
    after = stored(tmp_path / "out")["temp"]
    assert after.max() == pytest.approx(10 + 2e-4 * 32767)
    assert after.isnull().equals(ocean()["temp"].isnull())


def rewritten(change):
    return lambda path: change(xr.load_dataset(path)).to_netcdf(path)


def one_value(value):
    def change(path):
        with netCDF4.Dataset(path, "r+") as file:
            file["temp"][0, 0, 0] = value

    return change


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (os.unlink, "is missing"),
        (lambda path: path.write_bytes(b""), "is empty"),
        (lambda path: path.write_text("Segmentation fault"), "no NetCDF file"),
        (lambda path: os.truncate(path, path.stat().st_size - 40), "cut short"),
        (lambda path: (path.unlink(), path.symlink_to("01.nc")), "the same file as"),
        (rewritten(lambda each: each.drop_vars("ssh")), "unknown variable 'ssh'"),
        (rewritten(lambda each: each.isel(depth=[0, 1])), "laid out alike"),
        (rewritten(lambda each: each.transpose()), "laid out alike"),
        (rewritten(lambda each: each.assign_coords(lon=each["lon"] + 1)), "coordinate lon is not"),
        (rewritten(lambda each: each.assign(time=3.0)), "its time is 3, and that of 01.nc is 6"),
        (rewritten(lambda each: each.assign(temp=each["temp"].assign_attrs(units="K"))), "in 'K'"),
        (rewritten(lambda each: each.fillna(0)), "cells that are missing in the first"),
        (one_value(np.nan), "missing, not finite or a fill value in 1 or more"),
        (one_value(1e9), "has blown up"),
    ],
)
@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_faulty_member_is_named_and_nothing_is_written(tmp_path, damage, words, format):
    files = restarts(tmp_path / "in", ocean(5).assign(time=6.0), format=format)
    damage(tmp_path / "in/03.nc")
    with pytest.raises(InputError, match=rf"03\.nc.*{words}"):
        analysed(files, floats(), tmp_path / "out", LOCAL)
    assert not [*tmp_path.glob("out/[!.]*")]


@pytest.mark.parametrize(
    ("filter", "table", "words"),
    [
        ({"name": "sir"}, {}, "sir cannot analyse files"),
        ({"particles": 13}, {}, "12 members were found"),
        ({"rotate": True}, {}, "would mix members"),
        ({"learn": ["bias"]}, {}, "need the model"),
        ({"kinds": {"salt": {"radius": 5}}}, {}, "unknown kind 'salt'"),
        ({}, {"variables": ["tmp"]}, "did you mean 'temp'"),
        ({}, {"lower": {"salt": 0}}, "lower: unknown variable"),
        ({}, {"mask": "wet"}, "mask: unknown variable"),
        ({}, {"tiles": 5}, "did you mean 'tile'"),
    ],
)
def test_mistakes_in_the_config_are_refused(tmp_path, filter, table, words):
    with pytest.raises(InputError, match=words):
        analysed(restarts(tmp_path / "in", ocean()), floats(), tmp_path / "out", filter, **table)
    assert not (tmp_path / "out").exists()


def test_folder_keeps_its_analysis_unless_it_is_to_be_overwritten(tmp_path, monkeypatch):
    files, out = restarts(tmp_path / "in", ocean()), tmp_path / "out"
    analysed(files, floats(), out, LOCAL)
    before = contents(out / "members")
    analysed(files, floats(), out, LOCAL)
    other = restarts(tmp_path / "other", ocean().isel(lon=slice(1, None)))
    for arguments, words in [
        ((files, floats(seed=2), out, LOCAL), "the data"),
        ((files, floats(), out, {"radius": 9}), "radius: 2500.0 -> 9.0"),
        ((out / "members/*.nc", floats(), out, LOCAL, {"overwrite": True}), "lies in --out"),
        ((files, floats(), tmp_path / "next", LOCAL, {"previous": tmp_path}), "there is no"),
        (
            (files, floats(), tmp_path / "next", LOCAL, {"previous": tmp_path / "in/01.nc"}),
            "is not the carried",
        ),
        ((other, floats(), tmp_path / "next", LOCAL, {"previous": out}), "of another grid"),
    ]:
        with pytest.raises(InputError, match=words):
            analysed(*arguments)
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda path: shutil._ntuple_diskusage(0, 0, 0))
        with pytest.raises(InputError, match="GB are free"):
            analysed(files, floats(seed=2), out, LOCAL, {"overwrite": True})
    assert contents(out / "members") == before
    analysed(files, floats(seed=2), out, LOCAL, {"overwrite": True})
    analysed(files, floats(seed=2), tmp_path / "fresh", LOCAL)
    xr.testing.assert_identical(stored(out), stored(tmp_path / "fresh"))
    assert sum(each.stat().st_size for each in out.glob(".implicitda/**/*.*")) < 10_000


class Killed(BaseException):
    pass


def test_run_that_is_cut_off_anywhere_resumes_to_the_same_bits(tmp_path, monkeypatch):
    """Each try gets past one more note, or one more step of the hand-over, than the last."""
    files, options = restarts(tmp_path / "in", ocean(3)), LOCAL | {"learn": True}
    analysed(files, floats(), first := tmp_path / "first", options)
    arguments = options, {"previous": first}
    right = analysed(files, floats(), tmp_path / "right", *arguments, tile=20).load()
    done, out = set(), tmp_path / "out"

    def dying(function, name):
        def wrapped(*given):
            function(*given)
            if (key := name(*given)) not in done:
                done.add(key)
                raise Killed
            assert not key.startswith(("read-", "tile-")), "finished work was done again"

        return wrapped

    monkeypatch.setattr(desk.Desk, "write", dying(desk.Desk.write, lambda _, name, tree: name))
    for owner, name in [
        (job, "write_records"),
        (job, "write_store"),
        (folder.Folder, "replace_store"),
        (desk.Desk, "drop"),
    ]:
        monkeypatch.setattr(owner, name, dying(getattr(owner, name), lambda *_, name=name: name))
    for _ in range(100):
        try:
            analysed(files, floats(), out, *arguments, tile=20)
            break
        except Killed:
            assert not (out / "members").exists()
            assert status_of(out).startswith("partial")
    assert len(done) > 15
    xr.testing.assert_identical(stored(out), stored(tmp_path / "right"))
    xr.testing.assert_equal(open_results(out).load(), right)
    assert status_of(out).startswith("complete")
