"""Files as `np.savez` writes them.

NumPy's own functions copy each array on the way, and `np.load` checks its sum every time. A run
passes gigabytes through them, and reads each shard often.
"""

import io
import struct
import zipfile
import zlib
from collections.abc import Mapping
from typing import IO

import numpy as np

from distpc.core.arrays import Array

_LENGTHS = struct.Struct("<26xHH")  # in a zip member's header: of its name, and of what follows
_MOST_HEADER = 10_000  # bytes of an array's own, as in NumPy
_checked: set[tuple[str, int]] = set()  # the files and sums of members that this process has read


def write_arrays(stream: IO[bytes], arrays: Mapping[str, Array]) -> None:
    with zipfile.ZipFile(stream, "w") as archive:
        for name, array in arrays.items():
            header = np.lib.format.header_data_from_array_1_0(array)
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, header)
                member.write(
                    array.ravel("F" if header["fortran_order"] else "C").view(np.uint8).data
                )


def read_arrays(stream: IO[bytes], url: str) -> dict[str, Array]:
    with zipfile.ZipFile(stream) as archive:
        members = archive.infolist()
    return {m.filename.removesuffix(".npy"): _read(stream, m, url) for m in members}


def _read(stream: IO[bytes], member: zipfile.ZipInfo, url: str) -> Array:
    stream.seek(member.header_offset)
    stream.seek(sum(_LENGTHS.unpack(stream.read(_LENGTHS.size))), 1)
    content = np.empty(member.file_size, np.uint8)
    size = stream.readinto(content.data)  # type: ignore[attr-defined]
    if size < len(content) or not (
        (url, member.CRC) in _checked or zlib.crc32(content.data) == member.CRC
    ):
        raise zipfile.BadZipFile(f"{member.filename} has changed since it was written")
    _checked.add((url, member.CRC))
    header = io.BytesIO(content[:_MOST_HEADER].tobytes())
    np.lib.format.read_magic(header)
    shape, by_column, dtype = np.lib.format.read_array_header_1_0(header)
    return content[header.tell() :].view(dtype).reshape(shape, order="F" if by_column else "C")
