"""The `.DESC` field of each PV: at most 39 characters."""

_DETECTOR = {
    "Value": "reading",
    "Frame": "reading's SLM frame",
    "Dwell": "dwell time",
    "DarkLevel": "dark level",
    "Saturation": "saturation level",
    "Trigger": "trigger",
}
_DESCRIPTIONS = {
    "Message": "Latest outcome, error or refusal",
    "Heartbeat": "Counts up while the IOC is alive",
    "Method": "Plan of the next run",
    "Strategy": "Strategy of the next run",
    "NumModes": "Plane waves to measure",
    "NumIterations": "Passes over the modes",
    "NumSteps": "Phase steps for each mode",
    "TestFraction": "Share of the power in the test mode",
    "Nonlinearity": "Photons for each excitation",
    "InitialWeight": "Weight of the uncorrected beam",
    "Acquisition": "How frames are read; auto is fastest",
    "Lookahead": "Modes measured against one correction",
    "MaxSignal": "Dim the laser above this; 0 is none",
    "MaxDose": "End at this dose; 0 is none",
    "MaxTime": "End after this time; 0 is none",
    "MinGain": "End if a pass gains less; 0 is none",
    "Sample": "Stored as the run's sample",
    "ShortSample": "Sample, as a plain string",
    "Start": "Start a correction",
    "Correct": "Correct, and complete at the end",
    "Pause": "Pause the correction",
    "Resume": "Resume the correction",
    "Abort": "End any run and darken the sample",
    "Recall": "Show a stored run's correction",
    "RecallRun": "Scan id or uid; empty for the last",
    "RecallZ": "Depth to recall for, in a stack",
    "RecallY": "Place to recall for, along y",
    "RecallX": "Place to recall for, along x",
    "State": "State of the operator's run",
    "Holder": "Who has the rig",
    "Progress": "Progress of the run",
    "Enhancement": "Signal after over signal before",
    "Verdict": "What the run achieved",
    "Shown": "What is on the SLM",
    "RunUID": "The run in the store",
    "RunCount": "Operator's runs that have ended",
    "Signal": "Signal of each mode measurement",
    "Mask": "Phase on the SLM",
    "MaskAmplitude": "Amplitude on the SLM",
    "SLM:Weights": "Real and imaginary parts of weights",
    "SLM:Uniform": "Show the uncorrected beam",
    "SLM:Frame": "Frames written so far",
    "SLM:Rows": "Height of the panel",
    "SLM:Columns": "Width of the panel",
    "SLM:PatternSize": "Shorter side of the pattern",
    "SLM:PatternRows": "Height of the pattern",
    "SLM:PatternColumns": "Width of the pattern",
    "SLM:CenterRow": "Row of the pattern's centre",
    "SLM:CenterColumn": "Column of the pattern's centre",
    "SLM:GratingPeriod": "Period of the sawtooth",
    "SLM:PowerFraction": "Share of the light that passes the iris",
    "SLM:SettleTime": "Settling time of the panel",
    "Laser:Power": "Laser power setpoint",
    "Laser:Power_RBV": "Laser power readback",
    "Laser:Shutter": "Shutter setpoint",
    "Laser:Shutter_RBV": "Shutter readback",
    **{
        f"{detector}:{name}": f"{detector} {words}"
        for detector in ("PMT", "Photodiode")
        for name, words in _DETECTOR.items()
    },
}


def description_of(name: str) -> str:
    """The description of the PV that has `name` after the prefix."""
    if name.endswith(("Request", "Reply")):
        return "For the classes of devices.epics"
    return _DESCRIPTIONS.get(name, "")
