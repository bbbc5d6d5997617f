"""Creating, extending and repairing a store's metadata and coordinates.

All three are one operation: build them in memory from the layout, and copy them out with the root
last. Cells and twins are only ever appended, so a kill at any point leaves a store that opens.
That also brings a store of an earlier format up to date, since formats only gain arrays.
"""

import shutil
import warnings
from collections.abc import Mapping
from typing import Any

import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.errors import ZarrUserWarning
from zarr.storage import MemoryStore

from implicitda.pipeline.store.folder import Folder, write_file, writing
from implicitda.pipeline.store.layout import Layout

_COORDINATE_CHUNK = 4096
_CODECS = (ZstdCodec(level=1), Crc32cCodec())


def write_metadata(folder: Folder, layout: Layout, attributes: Mapping[str, Any]) -> None:
    files = _in_memory(layout, attributes)
    files |= _chunks_of_new_arrays(folder, layout)
    root = files.pop("zarr.json")
    target = folder.store if folder.store.exists() else folder.private / "new.zarr"
    if target != folder.store:
        shutil.rmtree(target, ignore_errors=True)
    for name, content in (*files.items(), ("zarr.json", root)):
        if not (target / name).is_file() or (target / name).read_bytes() != content:
            write_file(target / name, content)
    write_file(folder.root_copy, root)
    with writing(folder.store):
        target.rename(folder.store)
        for leftover in folder.store.rglob("*.partial"):
            leftover.unlink(missing_ok=True)


def _chunks_of_new_arrays(folder: Folder, layout: Layout) -> dict[str, bytes]:
    """Stored runs get fill values in the arrays that came later, or they would look damaged."""
    stored, files = folder.attributes(), {}
    for name, variable in layout.variables.items():
        if variable.is_per_run and stored and name not in stored["run_arrays"]:
            buffers: dict[str, Any] = {}
            shape = layout.chunks(variable)
            zarr.create_array(
                MemoryStore(buffers),
                shape=shape,
                chunks=shape,
                dtype=variable.dtype,
                fill_value=variable.fill,
                compressors=_CODECS,
                config={"write_empty_chunks": True},
            )[...] = variable.fill
            inner = "/0" * (len(shape) - 2)
            for mark in (folder.store / "status").glob("c/*/*"):
                file = f"{name}/c/{mark.parent.name}/{mark.name}{inner}"
                if mark.name.isdigit() and not (folder.store / file).exists():
                    files[file] = buffers[f"c/0/0{inner}"].to_bytes()
    return files


def _in_memory(layout: Layout, attributes: Mapping[str, Any]) -> dict[str, bytes]:
    buffers: dict[str, Any] = {}
    store = MemoryStore(buffers)
    auxiliary = [name for name, (dimension, _) in layout.coordinates.items() if name != dimension]
    structure = {
        "coordinates": " ".join(auxiliary),
        "twins": len(layout.coordinates["twin"][1]),
        "twins_per_chunk": layout.twins_per_chunk,
        "run_arrays": {
            name: each.dimensions for name, each in layout.variables.items() if each.is_per_run
        },
    }
    group = zarr.create_group(store, attributes={**attributes, **structure})
    for name, (dimension, values) in layout.coordinates.items():
        group.create_array(
            name,
            shape=values.shape,
            dtype=str if values.dtype == object else values.dtype,
            chunks=(_COORDINATE_CHUNK,),
            dimension_names=(dimension,),
            compressors=_CODECS,
            config={"write_empty_chunks": True},
        )[:] = values
    for name, variable in layout.variables.items():
        array = group.create_array(
            name,
            shape=layout.shape(variable),
            dtype=variable.dtype,
            chunks=layout.chunks(variable),
            fill_value=variable.fill,
            dimension_names=variable.dimensions,
            compressors=_CODECS,
            attributes={"long_name": variable.meaning},
        )
        if name in layout.constants:
            array[...] = layout.constants[name]
    with warnings.catch_warnings():
        # Zarr calls this an extension of its format; without it xarray warns on every opening.
        warnings.simplefilter("ignore", ZarrUserWarning)
        zarr.consolidate_metadata(store)
    return {name: buffer.to_bytes() for name, buffer in buffers.items()}
