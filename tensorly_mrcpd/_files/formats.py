"""Which reader a file needs. A file is known by its contents, never by its name."""

import bz2
import contextlib
import lzma
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

from .arrays import listing
from .found import Contents, Refusal, Request
from .matlab import tensors as matlab
from .tabular import sheets, tables
from .tabular.cells import is_text

Reader: TypeAlias = Callable[[Request, contextlib.ExitStack], Contents]

_HDF5 = b"\x89HDF\r\n\x1a\n"
_COMPRESSED: dict[bytes, tuple[str, Callable[[], Any]]] = {
    b"\x1f\x8b": ("gzip", lambda: zlib.decompressobj(zlib.MAX_WBITS + 16)),
    b"BZh91AY": ("bzip2", bz2.BZ2Decompressor),
    b"\xfd7zXZ\0": ("xz", lzma.LZMADecompressor),
}
_OTHERS = {
    b"\xd0\xcf\x11\xe0": "is an old or an encrypted Excel file; save it as .xlsx or CSV"
    + tables.WAY_ON,
    b"PAR1": f"is a Parquet file; save its table as CSV{tables.WAY_ON}",
    b"%PDF": "is a PDF file, and no table",
    b"<?xml": "is an XML file, and no table; give read_tensor a `reader` for it",
    b"<svg": "is a picture, and no table",
}
# The start of what save() and saveRDS() write.
_R = re.compile(rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|A\r?\n[23]\r?\n\d{6}\r?\n")
_FROM_R = (
    "is an R data file. In R, load it and save the array x as a long table: "
    'write.csv(as.data.frame.table(x), "x.csv", row.names = FALSE)'
)
_UNKNOWN = "is not a whole .npy, .npz, .mat, HDF5, netCDF, Zarr, CSV or .xlsx file"
_OWN_READER = ". For a file of each sample in another format, give read_tensor a `reader`"
# bzip2 gives nothing before it has a whole block.
_FIRST_BLOCK = 2**21


def is_zarr(path: Path) -> bool:
    return any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))


def reader_of(path: Path) -> Reader:
    """Of anything but a folder of matrices."""
    if path.is_dir():
        return listing.zarr_store
    with path.open("rb") as file:
        head = file.read(4096)
    if _is_hdf5(path):
        return matlab.new if head.startswith(b"MATLAB") else listing.hdf5
    if (head[126:128] in (b"IM", b"MI") and b"\0" in head[124:126]) or _is_matlab_4(head):
        return matlab.old
    if head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return listing.netcdf
    if head.startswith(b"\x93NUMPY"):
        return listing.npy
    if head.startswith(b"PK\x03\x04"):
        return _reader_of_zip(path)
    _refuse_other_formats(path, head)
    if not is_text(head):
        raise Refusal(f"{_UNKNOWN}: it is empty, or has bytes that no text has{_OWN_READER}")
    return tables.contents


@contextlib.contextmanager
def explained(path: str, kind: str = "file of its kind") -> Iterator[None]:
    """Turn whatever goes wrong in a reader into an error that names the file."""
    try:
        yield
    except Refusal as error:
        raise ValueError(f"{path} {error}") from error.__cause__ or error
    except ImportError as error:
        message = f"reading {path} needs {error.name}; run `pip install {error.name}`"
        raise ImportError(message) from error
    except MemoryError as error:
        raise MemoryError(f"{path} needs more memory than there is. {error}".strip()) from error
    # Each library has errors of its own for a damaged file.
    except Exception as error:
        if isinstance(error, Warning):
            raise
        if isinstance(error, FileNotFoundError | PermissionError) and error.filename:
            raise type(error)(f"cannot read {error.filename}: {error.strerror}") from error
        raise ValueError(f"{path} is not a whole {kind}: {error}") from error


def _is_hdf5(path: Path) -> bool:
    """Its signature may follow a user block of 512 bytes, or of any double of that."""
    with path.open("rb") as file:
        for start in (0, *(2**power for power in range(9, path.stat().st_size.bit_length()))):
            file.seek(start)
            if file.read(len(_HDF5)) == _HDF5:
                return True
    return False


def _is_matlab_4(head: bytes) -> bool:
    """It has no signature, but starts with five integers and the name of its first matrix."""
    for order in "<>" if len(head) > 20 else "":
        kind, n_rows, n_columns, is_complex, n_letters = struct.unpack_from(f"{order}5I", head)
        is_plausible = kind < 2000 and is_complex < 2 and max(n_rows, n_columns) < 2**31
        if is_plausible and re.fullmatch(rb"[A-Za-z]\w*\0", head[20 : 20 + n_letters]):
            return True
    return False


def _reader_of_zip(path: Path) -> Reader:
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" in archive.namelist():
            if b"purl.oclc.org/ooxml" in archive.read("xl/workbook.xml"):
                raise Refusal('is a "Strict Open XML" workbook; save it as a plain .xlsx workbook')
            return sheets.contents
        if any(name.endswith(".npy") for name in archive.namelist()):
            return listing.npz
        raise Refusal("is a zip archive, and no .npz or .xlsx file; unpack it, and give its folder")
    raise Refusal(_UNKNOWN)


def _refuse_other_formats(path: Path, head: bytes) -> None:
    cause = next((cause for magic, cause in _OTHERS.items() if head.startswith(magic)), None)
    for magic, (name, decompressor) in _COMPRESSED.items():
        if head.startswith(magic):
            cause = f"is compressed with {name}; unpack it first"
            with contextlib.suppress(OSError, zlib.error, lzma.LZMAError), path.open("rb") as file:
                head = decompressor().decompress(file.read(_FIRST_BLOCK), 64)
    if cause := _FROM_R if _R.match(head) else cause:
        raise Refusal(cause)
