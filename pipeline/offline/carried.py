"""The file that one analysis hands to the next: each cell's ledger, and what was learnt."""

from pathlib import Path

import numpy as np

from implicitda.filters.local.ledger import Ledger
from implicitda.filters.offline.whole import Carried
from implicitda.models.errors import InputError, require
from implicitda.models.external.netcdf import opened
from implicitda.pipeline.offline.desk import Desk
from implicitda.pipeline.offline.members import named, on_the_grid, read
from implicitda.pipeline.store.folder import replacing, writing
from implicitda.pipeline.store.records import as_bytes, from_bytes

NAME = "carried.nc"
_FORMAT, _VERSION = "implicitda carried", 1
_MEANINGS = {
    "taken": "factor by which the data have narrowed the spread, net of inflation",
    "moved": "how far the data have moved the mean meanwhile",
    "owed": "fixed inflation of the latest analysis",
}


def carried_file(previous: Path) -> Path:
    """`previous` is an earlier --out folder, or its file."""
    path = previous / NAME if previous.is_dir() else previous
    require(path.is_file(), f"there is no {path}; give --previous the --out of a finished analysis")
    return path


def read_carried(path: Path) -> Carried:
    with named(path), opened(path, "r") as file:
        about = vars(file)
        data = file["learnt"][:].tobytes() if "learnt" in file.variables else b""
    require(about.get("format") == _FORMAT, f"{path} is not the {NAME} of an analysis; give that")
    require(
        about["format_version"] <= _VERSION, f"{path} is from a later release; upgrade implicitda"
    )
    found: Carried = from_bytes(data, path)
    return found


def read_ledger(desk: Desk, path: Path) -> None:
    for name in Ledger._fields:
        try:
            read(desk, path, None, name, f"_{name}")
        except (OSError, ValueError) as error:
            raise InputError(
                f"{path} is damaged, or of another grid or other variables: "
                f"{str(error).partition(';')[0]}. Leave out --previous to start afresh"
            ) from None
    desk.write("read-ledger", {})


def write_ledger(desk: Desk) -> None:
    import netCDF4

    with replacing(desk.path / NAME) as partial:
        netCDF4.Dataset(partial, "w").close()
        with named(desk.path / NAME), opened(partial, "r+") as file:
            file.set_fill_off()
            for index, sheet in enumerate(desk.layout.sheets):
                for dim in sheet.sizes.keys() - file.dimensions.keys():
                    file.createDimension(dim, sheet.sizes[dim])
                for name in Ledger._fields:
                    variable = file.createVariable(
                        f"{sheet.name}_{name}", desk.layout.precision, tuple(sheet.sizes)
                    )
                    variable.long_name = f"{sheet.name}: {_MEANINGS[name]}"
                    for part, values in on_the_grid(desk, name, index):
                        variable[part] = values
    desk.write("written-ledger", {})


def finish_carried(desk: Desk, carried: Carried, target: Path) -> None:
    """It completes the ledger's file. A kill meanwhile has that written again."""
    desk.drop("written-ledger")
    data = np.frombuffer(as_bytes(carried), np.uint8)
    with writing(target), named(target):
        with opened(desk.path / NAME, "r+") as file:
            file.setncatts({"format": _FORMAT, "format_version": _VERSION})
            file.createVariable("learnt", "u1", file.createDimension("learnt_byte", len(data)))[
                :
            ] = data
            file[
                "learnt"
            ].long_name = "the relaxation, the radius and the errors' sizes, as a .npz file"
        (desk.path / NAME).replace(target)
