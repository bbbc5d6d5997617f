"""Whether a file in one of NetCDF's classic formats is whole.

The netCDF library reads zeros past the end of such a file, so its length is checked against its
header, as the formats CDF-1, CDF-2 and CDF-5 lay that out.
"""

from collections.abc import Callable
from math import prod
from pathlib import Path
from typing import BinaryIO, TypeVar

_Item = TypeVar("_Item")
_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def check_whole(path: Path) -> None:
    """Raises `ValueError`. A file of another format passes."""
    size = path.stat().st_size
    with path.open("rb") as file:
        magic = file.read(4)
        if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return
        try:
            needed = _Header(file, magic[3], size).end_of_data()
        except (EOFError, LookupError):
            raise ValueError("it is cut short or damaged in its header") from None
    if size < needed:
        raise ValueError(f"it is cut short, at {size:,} of {needed:,} bytes")


class _Header:
    def __init__(self, file: BinaryIO, version: int, size: int) -> None:
        self._file, self._size = file, size
        self._count_bytes, self._offset_bytes = (
            (8 if version == 5 else 4),
            (4 if version == 1 else 8),
        )

    def end_of_data(self) -> int:
        records = self._count()
        lengths = self._list(self._count)
        self._list(self._attribute)
        variables = self._list(lambda: self._variable(lengths))
        ends = [begin + size for begin, size, has_records in variables if not has_records]
        slabs = [(begin, size) for begin, size, has_records in variables if has_records]
        # All ones say that the writer was streaming, and a lone variable's records are not padded.
        if slabs and 0 < records < 256**self._count_bytes - 1:
            record = sum(size + -size % 4 * (len(slabs) > 1) for _, size in slabs)
            ends += [begin + (records - 1) * record + size for begin, size in slabs]
        return max(ends, default=0)

    def _variable(self, lengths: list[int]) -> tuple[int, int, bool]:
        """Where it begins, its bytes in all or in a record, and whether it has records."""
        shape = [lengths[self._count()] for _ in range(self._count())]
        self._list(self._attribute)
        size = _TYPE_BYTES[self._number(4)] * prod(filter(None, shape))
        self._count()
        return self._number(self._offset_bytes), size, shape[:1] == [0]

    def _attribute(self) -> None:
        self._skip(_TYPE_BYTES[self._number(4)] * self._count())

    def _list(self, item: Callable[[], _Item]) -> list[_Item]:
        """A tag and a count, and then each item after its name."""
        self._number(4)
        found = []
        for _ in range(self._count()):
            self._skip(self._count())
            found.append(item())
        return found

    def _skip(self, count: int) -> None:
        self._file.seek(min(self._file.tell() + count + -count % 4, self._size))

    def _count(self) -> int:
        return self._number(self._count_bytes)

    def _number(self, count: int) -> int:
        if len(data := self._file.read(count)) < count:
            raise EOFError
        return int.from_bytes(data)
