"""Detection of a file's format by its magic bytes, with advice on converting unsupported ones."""

import re
import zipfile
from pathlib import Path
from typing import Literal

from app.errors import InputError

Format = Literal[
    "text",
    "workbook",
    "parquet",
    "r",
    "sas7bdat",
    "xport",
    "dta",
    "sav",
    "por",
    "gzip",
    "bzip2",
    "xz",
]

_SUPPORTED: dict[Format, bytes] = {
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1.{0,3}[^ -~\xa1-\xff]",
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]1AY&SY",
    "xz": rb"\xfd7zXZ\x00",
    "r": rb"RD[XAB][23]\r?\n|[XB]\n\x00{0,3}[\x02\x03]\x00|A\r?\n[23]\r?\n\d{6}\r?\n",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01.",
    "sav": rb"\$FL[23]@",
    "por": rb".{40}ASCII SPSS PORT FILE",
}
_UNPACK = "Unpack it first; of the packed formats, only gzip, bzip2 and xz are read."
_FROM_CPORT = "In SAS, run PROC CIMPORT, and give the .sas7bdat."
_FROM_SQLITE = "sqlite3 -csv -header FILE 'SELECT * FROM table'"
_EXPORT = "Export the table as CSV."
_FROM_XML = f"{_EXPORT} Excel may open it."
_UNSUPPORTED = [
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", _UNPACK),
    (rb"7z\xbc\xaf", "a 7-Zip archive", _UNPACK),
    (rb"Rar!\x1a\x07", "a RAR archive", _UNPACK),
    (rb".{257}ustar", "a tar archive", _UNPACK),
    (rb"\*\*COMPRESSED\*\*", "a SAS CPORT file", _FROM_CPORT),
    (rb"SQLite format 3\x00", "a SQLite database", _FROM_SQLITE),
    (rb"\x00\x01\x00\x00Standard (?:Jet|ACE) DB", "an Access database", _EXPORT),
    (rb"ARROW1\x00|FEA1\x00", "an Arrow or Feather file", "Save it as Parquet."),
    (rb"Obj\x01", "an Avro file", "Save it as Parquet."),
    (rb"\x89HDF|MATLAB \d", "an HDF5 or MATLAB file", _EXPORT),
    (rb"\x93NUMPY", "a NumPy array", "Save it as CSV, with a header."),
    (rb"\x80[\x02-\x05]", "a Python pickle", "If you trust it, load it and save it as Parquet."),
    (rb"%PDF-", "a PDF", "Ask for the table itself, as CSV or xlsx."),
    (rb"(?:\xef\xbb\xbf)?\s*<(?i:\?xml|!doctype|html|table)", "XML or a web page", _FROM_XML),
]


def format_of(path: Path) -> Format:
    """The file's format. Raises `InputError` for a recognized format that is not supported."""
    with path.open("rb") as stream:
        start = stream.read(512)
    for signature, name, advice in _UNSUPPORTED:
        if re.match(signature, start, re.DOTALL):
            raise InputError(f"{path.name} is {name}, which is not read. {advice}")
    found = next((f for f, mark in _SUPPORTED.items() if re.match(mark, start, re.DOTALL)), None)
    if found == "workbook" and zipfile.is_zipfile(path):
        _refuse_other_zips(path)
    return found or "text"


def _refuse_other_zips(path: Path) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except zipfile.BadZipFile:
        return  # The workbook reader reports the damage.
    if "word/document.xml" in names:
        raise InputError(f"{path.name} is a Word document, which is not read. {_EXPORT}")
    if not {"[Content_Types].xml", "content.xml"} & set(names):
        raise InputError(f"{path.name} is a zip archive, which is not read. {_UNPACK}")
