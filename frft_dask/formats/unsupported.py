"""Recognise formats that are not supported, since reading them as raw samples or plain arrays would give noise."""

import re
from pathlib import Path

# Each maker's files begin with these bytes.
_OSCILLOSCOPES = {
    "a Keysight or Agilent": rb"AG\d\d",
    "a Rigol": rb"RG\d\d|\xa5\xa5[\x00\x38]\x00|\x01\xff\xff\xff",
    "a Tektronix": rb"(\x0f\x0f|\xf0\xf0):WFM#|:?WFMP(RE)?:|:?WFMO(UTPRE)?:",
    "a LeCroy": rb".{0,32}WAVEDESC",
}
_DIGITAL_RF_MARK = "drf_properties.h5"


def oscilloscope_advice(path: Path) -> str | None:
    """Return advice for the user if the file is in an oscilloscope's own format, and otherwise None."""
    with path.open("rb") as file:
        head = file.read(64)
    for maker, signature in _OSCILLOSCOPES.items():
        if re.match(signature, head, re.S):
            return (
                f"It looks like {maker} oscilloscope's own file, which is not supported: headers lie among its "
                "samples. Save the trace as CSV, MATLAB or HDF5."
            )
    return None


def digital_rf_advice(folder: Path) -> str | None:
    """Return advice for the user if the folder holds a Digital RF recording, or one channel or hour of one."""
    is_marked = any((place / _DIGITAL_RF_MARK).exists() for place in (folder, folder.absolute().parent))
    if not (is_marked or any(folder.glob(f"*/{_DIGITAL_RF_MARK}"))):
        return None
    return (
        f"{folder} is a Digital RF recording, which is not supported: its files are pieces of one signal, with gaps. "
        "Read a stretch with the digital_rf package, and save that as SigMF or .npy."
    )
