"""DICOM, through pydicom. The output is a derived series, with UIDs of its own."""

from tvrecon.io.file_format import Format
from tvrecon.io.formats.dicom.geometry import find_series
from tvrecon.io.formats.dicom.reading import read
from tvrecon.io.formats.dicom.writing import write

DICOM = Format(
    name="dicom",
    title="DICOM",
    suffixes=(".dcm", ".dicom"),
    shared_suffixes=(".ima",),
    # After a preamble, or as old files start: with one of the first elements of group 8.
    signature=rb".{128}DICM|\x08\0[\0\x05\x08\x12\x16]\0(?:UL|CS|DA|UI|.\0\0\0)",
    has_any_name=True,
    read=read,
    write=write,
    find_series=find_series,
    axes="",
    dtypes=("uint8", "int8", "uint16", "int16", "uint32", "int32"),
    is_for_display=False,
)
