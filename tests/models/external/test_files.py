"""States come back from a program's files as they went in, and no original is changed."""

import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from implicitda.filters import DivergenceError, EnKF, Stream
from implicitda.models import InputError, program
from implicitda.models.external.classic import check_whole
from implicitda.models.external.states import read_state

CLASSIC = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
PACKED = {"dtype": "i2", "scale_factor": 60 / 65534, "add_offset": 280.0}
# How x is stored, and how far that may move a value: absolutely, and for its size.
STORAGE = [
    ({}, 0, 0),
    ({"dtype": "f4"}, 1e-45, 2**-24),
    ({"valid_min": 0.0}, 0, 0),
    ({"valid_range": [250.0, 310.0], "fill": 0.0}, 0, 0),
    ({"missing_value": 280.0}, 0, 0),
    ({"records": True}, 0, 0),
    ({"dtype": "i4"}, 1e-9, 0),
    (PACKED, 30 / 65534 + 1e-12, 0),
    ({"dtype": "i1", "_Unsigned": "true", "scale_factor": -0.5, "add_offset": 300.0}, 0.25, 1e-15),
]


def restart(path, dtype="f8", format="NETCDF4", fill=None, records=False, **attributes):
    path.parent.mkdir(parents=True, exist_ok=True)
    with netCDF4.Dataset(path, "w", format=format) as file:
        axes = [file.createDimension("t", None)] * records + [file.createDimension("n", 4)]
        file.createVariable("x", dtype, axes, fill_value=fill).setncatts(attributes)
    return path


def stepped(folder, state, script="cp {input} {output}", **options):
    """The state after one step, or NaN, and all that was said."""
    given = {"template": "run", "input": "in.nc", "initial_mean": [0] * len(state), "retries": 0}
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            model = program(
                command=["sh", "-c", script],
                observation_covariance=1,
                folder=folder,
                scratch="scratch",
                **given | options,
            )
            after = model.advance(np.array([state], float), 0)[0]
        except InputError as error:
            return np.full(len(state), np.nan), str(error)
    return after, " ".join(str(each.message) for each in said)


def contents(*folders):
    files = (each for folder in folders for each in folder.rglob("*") if not each.is_dir())
    return {each: (each.exists() and each.read_bytes(), each.lstat().st_mtime_ns) for each in files}


def laid_out(folder, layout, name):
    """A template that reaches the file `name` of the folder `originals`; the path to give."""
    run, originals = folder / "run", folder / "originals"
    run.mkdir()
    for each in (name, f"out-{name}", "program.log"):
        if layout == "copies":
            shutil.copy(originals / each, run)
        elif layout == "linked files":
            (run / each).symlink_to(originals / each)
        elif layout == "links to links":
            (run / f"real-{each}").symlink_to(f"../originals/{each}")
            (run / each).symlink_to(f"real-{each}")
        elif layout == "dangling links":
            (run / each).symlink_to(originals / f"absent-{each}")
    links = {
        "linked folder": ({"IN": originals}, "IN/"),
        "link to a linked folder": ({"REAL": "../originals", "IN": "REAL"}, "IN//"),
        "link to the folder above": ({"up": ".."}, "up/originals/"),
    }
    targets, prefix = links.get(layout, ({}, ""))
    for link, target in targets.items():
        (run / link).symlink_to(target)
    return prefix


@settings(max_examples=300)
@given(
    state=st.lists(st.floats(255, 305), min_size=4, max_size=4)
    | st.lists(
        st.integers(-3, 320) | st.floats(allow_nan=False, allow_infinity=False),
        min_size=4,
        max_size=4,
    ),
    format=st.sampled_from(["txt", "npy", "NETCDF4", "NETCDF4_CLASSIC", *CLASSIC]),
    storage=st.sampled_from(STORAGE),
    layout=st.sampled_from(
        [
            *("copies", "linked files", "links to links", "dangling links", "linked folder"),
            *("link to a linked folder", "link to the folder above"),
        ]
    ),
    spelling=st.sampled_from(["", "./", "././"]),
    in_place=st.booleans(),
)
def test_state_comes_back_or_the_cause_is_named_and_no_original_changes(
    state, format, storage, layout, spelling, in_place
):
    with tempfile.TemporaryDirectory() as temporary:
        folder, name = Path(temporary), "in.nc" if "CDF" in format else f"in.{format}"
        (originals := folder / "originals").mkdir()
        for each in (name, f"out-{name}", "program.log"):
            (originals / each).write_text("1 2 3 4")
        if "CDF" in format:
            restart(originals / name, format=format, **storage[0])
        options, absolute, relative = (
            storage if "CDF" in format and "dang" not in layout else STORAGE[0]
        )
        prefix = spelling + laid_out(folder, layout, name)
        before = contents(originals, folder / "run")
        after, said = stepped(
            folder,
            state,
            "echo ran; cp {input} copy; cat copy > {output}",
            input=prefix + name,
            output=prefix + "out-" * (not in_place) + name,
        )
        assert contents(originals, folder / "run") == before
    if np.isnan(after).all():
        assert any(each in said for each in ("its range is", "whole numbers", "its fill value"))
        assert options.get("dtype") == "i4" or not all(255 <= e <= 300 and e != 280 for e in state)
    else:
        np.testing.assert_allclose(after, state, relative, absolute)
        assert np.allclose(after, state, 0, 2e-7 * max(map(abs, state))) or "rounded" in said


@pytest.mark.parametrize(
    ("storage", "state", "words"),
    [
        (
            PACKED,
            [280, 309, 311, 260],
            "x is 311, and as a packed int16 its range is 249.999 to 310",
        ),
        ({"dtype": "i4"}, [0.9, 1, 2, 3], "holds only whole numbers, and the state has 0.9"),
        ({"dtype": "f4"}, [1e300, 1, 2, 3], "as a float32 its range is"),
        ({"fill": 0.0}, [0, 1, 2, 3], "stored as its fill value"),
        ({"dtype": "S1"}, [0, 1, 2, 3], "does not hold numbers"),
    ],
)
def test_state_that_its_file_cannot_hold_is_refused(tmp_path, storage, state, words):
    restart(tmp_path / "run/in.nc", **storage)
    after, said = stepped(tmp_path, state)
    assert np.isnan(after).all()
    assert words in said


def python(line):
    start = "import netCDF4, shutil; shutil.copy('in.nc', 'output.nc'); f = netCDF4.Dataset("
    return f"{sys.executable} -c \"{start}'output.nc', 'r+'); {line}; f.close()\""


def test_value_may_stray_past_the_valid_range_but_a_mark_far_outside_is_no_state(tmp_path):
    restart(tmp_path / "run/in.nc", valid_min=0.0)
    assert stepped(tmp_path, [1, 1, 1, 0], python("f['x'][3] = -1e-9"))[0][3] == -1e-9
    assert (
        "-999, far outside its valid"
        in stepped(tmp_path, [1, 2, 3, 4], python("f['x'][3] = -999"))[1]
    )


@pytest.mark.parametrize("format", [*CLASSIC, "NETCDF4"])
@pytest.mark.parametrize("records", [False, True])
def test_output_or_template_that_is_cut_short_is_refused(tmp_path, format, records):
    file = restart(tmp_path / "run/in.nc", format=format, records=records)
    after, said = stepped(tmp_path, [1, 2, 3, 4], "head -c -8 in.nc > output.nc")
    assert (np.isnan(after).all(), "cut short" in said) == (True, True)
    file.write_bytes(file.read_bytes()[:-8])
    assert "cut short" in stepped(tmp_path, [1, 2, 3, 4])[1]


@pytest.mark.parametrize("format", CLASSIC)
@pytest.mark.parametrize("types", [["i1"], ["i2", "i1", "f8"], []])
def test_classic_file_is_whole_exactly_while_the_library_reads_all_its_values(
    tmp_path, format, types
):
    with netCDF4.Dataset(path := tmp_path / "file.nc", "w", format=format) as file:
        file.title, axes = "odd", (file.createDimension("t", None), file.createDimension("n", 3))
        file.createVariable("fixed", "i2", axes[1:])[:] = 257
        for each in types:
            variable = file.createVariable(each, each, axes)
            variable[:2], variable.note = {"i1": 1, "i2": 257, "f8": 1 / 3}[each], [1, 2, 3]

    def values():
        with netCDF4.Dataset(path) as file:
            return [each[:].tolist() for each in file.variables.values()]

    whole, expected = path.read_bytes(), values()
    for length in range(4, len(whole) + 1):
        path.write_bytes(whole[:length])
        if length > len(whole) - 8 and values() == expected:
            check_whole(path)
        else:
            with pytest.raises(ValueError, match="cut short"):
                check_whole(path)


def test_cells_are_matched_by_their_dimensions_and_coordinates(tmp_path):
    import xarray as xr

    field = xr.DataArray(np.arange(6.0).reshape(2, 3), {"y": [0.1, 0.2], "n": [5, 6, 7]}, name="x")
    (tmp_path / "run").mkdir()
    field.to_netcdf(tmp_path / "run/restart_d01")
    field.T[::-1, ::-1].to_netcdf(tmp_path / "turned.nc")
    files = {"input": "restart_d01", "initial_mean": "turned.nc"}
    after, _ = stepped(tmp_path, [0] * 6, f"cp {tmp_path}/turned.nc {{output}}", **files)
    model = program(
        command=["true"], template="run", observation_covariance=1, folder=tmp_path, **files
    )
    assert after.tolist() == model.initial_mean.tolist() == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (" 0.1E+01  0.25-100 -0.5+200\n", [1, 0.25e-100, -0.5e200]),
        ("2*1.5D-3, 1.Q2", [1.5e-3, 1.5e-3, 100]),
        ("0.125 0.375 0.5", [0.125, 0.375, 0.5]),
        ("1.000000e+00 2.000000e+00 3.000000e+0", "cut short"),
        ("1.0E+00-2.0E+00", "no number"),
        ("99999999999999*0", "no number"),
    ],
)
def test_text_is_read_as_fortran_writes_it(tmp_path, text, expected):
    (file := tmp_path / "state.txt").write_text(text)
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            read_state(file)
    else:
        assert read_state(file).tolist() == expected


def test_program_leaves_nothing_in_a_linked_folder_and_is_stopped_if_it_changes_a_linked_file(
    tmp_path,
):
    (tables := tmp_path / "tables").mkdir()
    (tables / "large.txt").write_text("1")
    (tmp_path / "run").mkdir()
    (tmp_path / "run/tables").symlink_to(tables)
    (tmp_path / "run/fort.9").symlink_to("in.txt")
    (tmp_path / "run/settings").symlink_to(tables / "large.txt")
    (tmp_path / "run/settings.template").write_text("{dt}")
    before = contents(tables)
    script = "test -L tables/large.txt && echo > tables/new.txt && cat fort.9 > {output}"
    assert stepped(tmp_path, [7], script, input="in.txt")[0] == 7
    assert contents(tables) == before
    said = stepped(tmp_path, [7], "echo 2 >> tables/large.txt", input="in.txt")[1]
    assert "large.txt changed while the program ran" in said


def test_unreadable_output_brings_no_advice_about_the_step(tmp_path):
    given = {"initial_mean": [0], "initial_covariance": 1, "observation_covariance": 1}
    model = program(command=["sh", "-c", "echo x > {output}"], scratch=tmp_path, **given)
    with pytest.warns(UserWarning, match="no number"), pytest.raises(DivergenceError, match="warn"):
        Stream(model, EnKF(particles=2)).assimilate([0])
