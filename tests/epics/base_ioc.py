"""Runs a real EPICS base IOC with a facility's ordinary records, under the prefix in argv."""

import sys
import tempfile
from pathlib import Path

from epicscorelibs.ioc import start_ioc

DATABASE = """
record(ao, "$(P)Light") {}
record(ai, "$(P)Pmt") { field(INP, "$(P)Light NPP") }
record(ao, "$(P)Pickoff") {}
record(ai, "$(P)Diode") { field(INP, "$(P)Pickoff NPP") }
record(ai, "$(P)Scanned") { field(INP, "$(P)Light NPP") field(SCAN, ".1 second") }
record(ai, "$(P)Disabled") { field(INP, "$(P)Light NPP") field(DISV, "0") }
record(ai, "$(P)Invalid") { field(INP, "$(P)Light NPP") field(HIHI, "-1") field(HHSV, "INVALID") }
record(ai, "$(P)Smoothed") { field(INP, "$(P)Light NPP") field(SMOO, "0.5") }
record(ai, "$(P)Sluggish") { field(INP, "$(P)Light") field(SMOO, "0.9") field(SCAN, ".1 second") }
record(calc, "$(P)Sum") { field(INPA, "$(P)Light NPP") field(CALC, "A+1") }
record(calcout, "$(P)Slow") { field(CALC, "A") field(PINI, "YES") }
record(ao, "$(P)Volts") { field(DRVL, "0") field(DRVH, "2") }
record(ao, "$(P)Locked") { field(DISP, "1") field(VAL, "0") field(PINI, "YES") }
record(waveform, "$(P)Single") { field(FTVL, "FLOAT") field(NELM, "1") }
record(bo, "$(P)Shutter") { field(ZNAM, "Closed") field(ONAM, "Open") }
record(bo, "$(P)Door") { field(VAL, "1") field(PINI, "YES") }
"""

with tempfile.TemporaryDirectory() as folder:
    Path(folder, "site.db").write_text(DATABASE)
    start_ioc(database=str(Path(folder, "site.db")), macros=f"P={sys.argv[1]}")
print("Serving", flush=True)
sys.stdin.read()
