"""Files that are not tables, and what to do with each."""

import re

_AS_CSV = "save it as CSV text"
_MATLAB = (
    "a MATLAB file",
    "in MATLAB, write the table with writematrix(data, 'log.csv'); in Python, read it with "
    "scipy.io.loadmat and write it with numpy.savetxt",
)
_ROS = (
    "a ROS recording",
    "export the topic as CSV, with rostopic echo -p or ros2 topic echo --csv",
)
_BY_SIGNATURE = {
    b"MATLAB 5": _MATLAB,
    b"MATLAB 7": _MATLAB,
    b"PK\x03\x04": ("a zip archive, or a workbook that is not .xlsx", f"unpack it, or {_AS_CSV}"),
    b"\xd0\xcf\x11\xe0": ("an old or protected Excel workbook", f"save it as .xlsx, or {_AS_CSV}"),
    b"\x1f\x8b": ("compressed with gzip", "unpack it"),
    b"\xfd7zXZ": ("compressed with xz", "unpack it"),
    b"7z\xbc\xaf": ("a 7-Zip archive", "unpack it"),
    b"{\\rtf": ("a rich-text document", _AS_CSV),
    b"%PDF": ("a PDF document", "copy its table into a CSV file"),
    b"\x89HDF": ("an HDF5 file", "read it with h5py, and write the table with numpy.savetxt"),
    b"\x93NUMPY": ("a NumPy array", "write it with numpy.savetxt"),
    b"PAR1": ("a Parquet file", "convert it with pandas.read_parquet(...).to_csv(...)"),
    b"SQLite format": ("an SQLite database, perhaps a ROS 2 bag", "export the table as CSV"),
    b"#ROSBAG": _ROS,
    b"\x89MCAP": _ROS,
    b"<?xml": ("XML", "export its table as CSV"),
}
_BY_SUFFIX = {
    ".mat": _MATLAB,
    ".npz": ("a NumPy archive", "write its table with numpy.savetxt"),
    ".pkl": ("a Python pickle", "write its table as CSV"),
}
_JSON = re.compile(rb'\s*(\[\s*)?\{\s*"|\s*\[\s*\[')


def refuse_other_formats(data: bytes, suffix: str) -> None:
    """Say what a file is and what to do with it, if it is known not to be a table."""
    found = _BY_SUFFIX.get(suffix.lower()) if b"\0" in data[:4096] else None
    found = found or next((v for mark, v in _BY_SIGNATURE.items() if data.startswith(mark)), None)
    if found is None and _JSON.match(data[:4096]):
        found = "JSON", "convert it with pandas.read_json(...).to_csv(...)"
    if found:
        raise ValueError(f"the file is {found[0]}; {found[1]}")
