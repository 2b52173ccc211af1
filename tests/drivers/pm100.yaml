# A PM100USB for pyvisa-sim, with a power sensor that reads 1.25 mW.
spec: "1.1"
devices:
  pm100:
    eom:
      USB INSTR: {q: "\n", r: "\n"}
    error: ERROR
    dialogues:
      - {q: "SYST:SENSOR:IDN?", r: "S121C,1234,01-Jan-2024,1,18,289"}
      - {q: "SENS:CORR:WAV? MIN", r: "400"}
      - {q: "SENS:CORR:WAV? MAX", r: "1100"}
    properties:
      unit:
        default: DBM
        getter: {q: "SENS:POW:UNIT?", r: "{:s}"}
        setter: {q: "SENS:POW:UNIT {:s}"}
      averages:
        default: 3000
        getter: {q: "SENS:AVER:COUN?", r: "{:d}"}
        setter: {q: "SENS:AVER:COUN {:d}"}
        specs: {type: int}
      wavelength:
        default: 633.0
        getter: {q: "SENSE:CORR:WAV?", r: "{:.1f}"}
        setter: {q: "SENSE:CORR:WAV {:f}"}
        specs: {type: float}
      power:
        default: 1.25e-3
        getter: {q: "MEAS:POW?", r: "{:e}"}
        setter: {q: "SIM:POW {:e}"}
        specs: {type: float}
resources:
  USB0::0x1313::0x8072::P2000000::0::INSTR: {device: pm100}
