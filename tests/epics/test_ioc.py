"""The IOC as an operator meets it, through pyepics in another process."""

import math
import random
import re
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from bench import Bench
from caproto import ChannelType
from caproto.sync import client as caproto_client
from ophyd import SoftPositioner
from ophyd.sim import SynAxis, SynSignal
from processes import start_python

from cdash_cli.main import main
from cdash_plans import Wavefront, correct_stack, dash, load_correction, open_store
from cdash_plans.algorithm import mode_frequencies
from cdash_plans.storage.record import RunRecord
from devices.ioc import Ioc
from devices.ioc.descriptions import description_of
from devices.ioc.rig import ServedRig

MINOR, MAJOR, INVALID = 1, 2, 3


def correct(ioc):
    ioc.put("Start", 1)
    return ioc.wait_for("State", "Done", "Failed")


def stored(ioc):
    return open_store(ioc.store).find(ioc.text("RunUID"))


def start_a_long_run(ioc, until):
    """Auto would end by itself, which on a fast computer takes less than a heartbeat."""
    ioc.put("Strategy", "plain")
    ioc.put("NumIterations", 10_000)
    ioc.put("Start", 1)
    until(lambda: np.size(ioc.get("Signal")) > 2)


def test_an_operator_corrects_and_finds_the_run_in_databroker(ioc, weights_in_process):
    ioc.put("Sample", "beads, 2 um")
    assert correct(ioc) == "Done"

    with open_store(ioc.store) as store:
        run = store.catalog[ioc.text("RunUID")]
        correction, signals = load_correction(run), run.primary.read()["signal"]
        assert run.start["sample"] == "beads, 2 um"
    np.testing.assert_array_equal(correction.weights, weights_in_process())
    np.testing.assert_allclose(ioc.get("Signal"), signals, rtol=1e-6)
    assert ioc.get("Enhancement") == correction.enhancement > 2
    assert (ioc.get("Progress"), ioc.text("Verdict")) == (100, "corrected")
    assert ioc.text("Message") == correction.outcome.message
    mask = ioc.get("MaskAmplitude") * np.exp(1j * ioc.get("Mask"))
    np.testing.assert_allclose(mask.reshape(128, 128), correction.field(128), atol=1e-5)


@pytest.mark.parametrize(
    ("fault", "state", "verdict", "severity", "words"),
    [
        ("flat", "Done", "no gain", MINOR, "No gain"),
        ("dark", "Failed", "no light", MAJOR, "No light"),
        ("broken", "Failed", "unfinished", MAJOR, "cable unplugged"),
    ],
)
def test_a_poor_outcome_is_plain_to_see(ioc, fault, state, verdict, severity, words):
    with ioc.fault(fault):
        assert correct(ioc) == state
    assert (ioc.text("Verdict"), ioc.severity("State")) == (verdict, severity)
    assert words in ioc.text("Message")
    assert (correct(ioc), ioc.severity("State")) == ("Done", 0), ioc.text("Message")


def test_a_new_ioc_corrects_as_the_plan_does_without_options(start_ioc, RE):
    ioc = start_ioc()
    assert ioc.text("Strategy") == "auto"
    ioc.put("MaxDose", 300)
    assert (correct(ioc), ioc.text("Verdict")) == ("Done", "corrected")
    expected = RE(
        Bench().plan(strategy="auto", num_modes=None, num_iterations=None, max_dose=300)
    ).plan_result
    with open_store(ioc.store) as store:
        run = store.find(ioc.text("RunUID"))
    plan_args, outcome = run.start["plan_args"], load_correction(run).outcome
    assert (plan_args["strategy"], plan_args["lookahead"]) == ("auto", 2)
    np.testing.assert_allclose(load_correction(run).field(16), expected.field(16), atol=1e-5)
    for name in ("reason", "stopped", "shift_unit", "open_share", "shift_z", "shift_y", "dose"):
        assert ioc.get(name.title().replace("_", "")) == getattr(outcome, name)

    ioc.put("Method", "dash")
    ioc.put("NumModes", 9)
    assert correct(ioc) == "Done"


def test_an_operator_recalls_a_stored_correction_by_its_place(ioc, RE, until):
    def mask():
        return (ioc.get("MaskAmplitude") * np.exp(1j * ioc.get("Mask"))).reshape(128, 128)

    bench, axes = Bench(), [SynAxis(name=name) for name in "yxz"]
    depths = {"planes": [0, 5], "guide": [0, 0], "size": 1, "pixel_size": 1, "num_modes": 9}
    with open_store(ioc.store) as store:
        RE(correct_stack(bench.pmt, bench.slm, *axes, **depths, num_iterations=1), store)
        stack = store["last"]
    assert correct(ioc) == "Done"
    ioc.put("RecallRun", stack.uid[:8])
    for z, prefix in ((4, "depth_1_"), (1, "depth_0_")):
        ioc.put("RecallZ", z)
        ioc.put("Recall", 1)
        field = load_correction(stack, stream_prefix=prefix).kept.field(128)
        until(lambda field=field: np.allclose(mask(), field, atol=1e-5))
    ioc.put("RecallRun", "")
    ioc.put("Recall", 1)
    until(lambda: np.allclose(mask(), load_correction(stored(ioc)).field(128), atol=1e-5))
    assert ioc.wait_for("Shown", "correction")

    ioc.put("RecallEfficient", "Yes")
    ioc.put("Recall", 1)
    ioc.put("RecallEfficient", "No")
    until(lambda: 2 < ioc.get("Laser:Power") < 4)
    assert "The laser went from 10 to" in ioc.text("Message")

    ioc.put("RecallRun", "99999")
    ioc.put("Recall", 1)
    assert "no scan id or uid matches" in ioc.text("Message") and ioc.severity("Recall") == MAJOR
    assert correct(ioc) == "Done"


def test_an_operators_run_at_kilohertz_rates(ioc, weights_in_process, until):
    ioc.put("Acquisition", "direct")
    ioc.put("Lookahead", 2)
    ioc.put("PMT:Dwell", 0.03)  # The run must outlast the wait for its first page.
    ioc.put("Start", 1)
    until(lambda: np.size(ioc.get("Signal")) > 2)
    ioc.put("Pause", 1)
    assert (ioc.text("State"), ioc.shutter) == ("Paused", "closed")
    ioc.put("Resume", 1)
    assert ioc.wait_for("State", "Done", "Failed") == "Done"
    run = stored(ioc)
    weights = load_correction(run).weights
    np.testing.assert_array_equal(weights, weights_in_process(lookahead=2))
    assert not np.allclose(weights, weights_in_process())
    assert "event_page" in {name for name, _ in run.documents()}
    signals = RunRecord(run).column("primary", "signal")
    np.testing.assert_allclose(ioc.get("Signal"), signals, rtol=1e-6)

    start_a_long_run(ioc, until)
    ioc.put("Abort", 1)
    assert (ioc.text("State"), ioc.shutter) == ("Failed", "closed")


def test_a_lookahead_beyond_the_modes_fails_before_a_run(ioc):
    ioc.put("Lookahead", 200)
    assert (ioc.get("Lookahead"), correct(ioc), ioc.text("RunUID")) == (200, "Failed", "")
    assert "lookahead" in ioc.text("Message")


def test_shown_follows_the_slm(ioc, until):
    assert (correct(ioc), ioc.text("Shown")) == ("Done", "correction")
    ioc.put("SLM:Weights", [1, 0, 0.5, 0.5])
    ioc.wait_for("Shown", "other")
    ioc.put("SLM:Uniform", 1)
    ioc.wait_for("Shown", "uncorrected")
    correct(ioc)
    with ioc.fault("flat"):
        correct(ioc)
    assert (ioc.text("Shown"), np.ptp(ioc.get("Mask"))) == ("uncorrected", 0)
    start_a_long_run(ioc, until)
    assert ioc.text("Shown") == "in a run"


def test_modes_that_the_slm_cannot_show_fail_before_a_run(ioc):
    ioc.put("NumModes", 400)
    assert (correct(ioc), ioc.text("RunUID")) == ("Failed", "")
    assert "do not pass the iris" in ioc.text("Message")


def test_pause_and_resume(ioc, weights_in_process):
    ioc.put("Method", "dash")
    ioc.put("PMT:Dwell", 0.01)
    ioc.put("Start", 1)
    ioc.put("Pause", 1)
    assert (ioc.text("State"), ioc.shutter) == ("Paused", "closed")
    ioc.put("Resume", 1)
    assert ioc.wait_for("State", "Done", "Failed") == "Done"
    expected = weights_in_process(plan=dash)
    np.testing.assert_array_equal(load_correction(stored(ioc)).weights, expected)


@pytest.mark.parametrize("first", [None, "Pause"])
def test_abort(ioc, until, first):
    start_a_long_run(ioc, until)
    if first:
        ioc.put(first, 1)
    ioc.put("Abort", 1)
    assert (ioc.text("State"), ioc.shutter) == ("Failed", "closed")
    assert ioc.text("Message") == "The run was aborted by the operator."
    stop = stored(ioc).stop
    assert (stop["exit_status"], stop["reason"]) == ("abort", "aborted by the operator")


def test_commands_at_any_moment(ioc):
    rng, logged = random.Random(0), len(ioc.log())
    ioc.put("NumIterations", 1)
    for _ in range(150):
        ioc.put(rng.choice(["Start", "Start", "Pause", "Resume", "Resume", "Abort"]), 1)
        time.sleep(rng.expovariate(50))
    ioc.put("Abort", 1)
    assert "Failed: " not in ioc.log()[logged:]
    assert (correct(ioc), ioc.get("Laser:Power_RBV")) == ("Done", 10)


def test_a_second_start_and_outside_writes_are_refused(ioc, until):
    start_a_long_run(ioc, until)
    uid = ioc.text("RunUID")
    writes = {"Start": 1, "SLM:Weights": [1, 0], "SLM:PatternSize": 16, "Laser:Power": 50}
    for name, value in writes.items():
        ioc.put(name, value)
        assert f"{ioc.prefix}{name}: the rig is in a run" in ioc.text("Message")
    assert ioc.severity("Start") == MAJOR
    reply = caproto_client.write(f"{ioc.prefix}Start", 1, notify=True, repeater=False)
    assert reply.status.name == "ECA_PUTFAIL"
    assert (ioc.text("State"), ioc.text("RunUID")) == ("Running", uid)

    ioc.put("Laser:Shutter", "Closed")
    assert ioc.wait_for("State", "Failed") and "dropout" in ioc.text("Message")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("Laser:Power", 50.1),
        ("Laser:Power", -1),
        ("Laser:Power", math.nan),
        ("Laser:Shutter", 2),
        ("NumSteps", 2),
        ("TestFraction", 1),
        ("Lookahead", -1),
        ("NumModes", 1),
        ("MaxDose", -1),
        ("Method", 7),
        ("PMT:Dwell", math.inf),
        ("SLM:CenterRow", 2),
        ("Resume", 1),
    ],
)
def test_a_bad_value_is_refused(ioc, name, value):
    before = 0 if name == "Resume" else ioc.get(name)
    ioc.put(name, value)
    assert (ioc.get(name), ioc.severity(name), ioc.get("Laser:Power_RBV")) == (before, MAJOR, 10)
    assert ioc.text("Message").startswith(f"Refused a write to {ioc.prefix}{name}")


def test_the_devices_by_hand(ioc):
    control = ioc.pv("Laser:Power").get_ctrlvars()
    assert [control[k] for k in ("units", "lower_ctrl_limit", "upper_ctrl_limit")] == ["mW", 0, 50]
    assert not ioc.pv("Laser:Power_RBV").write_access
    bench, weights = Bench(power=20), np.array([1, 0.5j, 0.2])
    bench.slm.set(Wavefront(mode_frequencies(3), weights)).wait()

    ioc.put("SLM:SettleTime", 0.1)
    ioc.put("PMT:Dwell", 0.1)
    ioc.put("Laser:Power", 20)
    ioc.put("SLM:Uniform", 1)  # It brings the count up to date.
    frame = ioc.get("SLM:Frame")
    ioc.put("SLM:Weights", weights.view(float))
    ioc.put("PMT:Trigger", 1)
    assert (ioc.get("PMT:Value"), ioc.severity("PMT:Value")) == (bench.signal(), 0)
    assert ioc.get("PMT:Frame") == ioc.get("SLM:Frame") == frame + 1
    assert ioc.get("Laser:Power_RBV") == 20

    ioc.put("PMT:Saturation", bench.signal() / 2)
    ioc.put("PMT:Trigger", 1)
    assert ioc.severity("PMT:Value") == MAJOR
    with ioc.fault("broken"):
        ioc.put("PMT:Trigger", 1)
    assert math.isnan(ioc.get("PMT:Value")) and ioc.severity("PMT:Value") == INVALID


def socket_addresses(pid):
    """The local and the remote addresses of a process's sockets, in hexadecimal."""
    inodes = {link.readlink().name[8:-1] for link in Path(f"/proc/{pid}/fd").iterdir()}
    tables = (Path(f"/proc/net/{kind}").read_text().splitlines()[1:] for kind in ("tcp", "udp"))
    rows = [line.split() for table in tables for line in table]
    return [{row[end].partition(":")[0] for row in rows if row[9] in inodes} for end in (1, 2)]


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_loopback_by_default_and_a_clean_stop(start_ioc, until):
    # Under the other layers, importing ophyd opens a client's socket, which serves nothing.
    ioc = start_ioc(
        OPHYD_CONTROL_LAYER="dummy",
        EPICS_CAS_INTF_ADDR_LIST=None,
        EPICS_CAS_BEACON_ADDR_LIST="127.0.0.2",
    )
    assert ioc.text("State") == "Idle"
    assert socket_addresses(ioc.process.pid) == [{"0100007F"}, {"0100007F", "00000000"}]
    assert ioc.get("SLM:Frame") == 1
    ioc.put("NumModes", 9)
    start_a_long_run(ioc, until)
    ioc.process.terminate()
    assert (ioc.process.wait(30), ioc.shutter) == (0, "closed")
    assert open_store(ioc.store).find().stop["reason"] == "aborted as the IOC stopped"
    assert "Traceback" not in ioc.log()


def test_an_interlock_suspends_the_operators_run(start_ioc, site, until, weights_in_process):
    ioc = start_ioc(RIG_INTERLOCK=f"{site.prefix}Door")
    for name, value in {
        "Strategy": "plain",
        "NumModes": 9,
        "NumIterations": 2,
        "PMT:Dwell": 0.02,
    }.items():
        ioc.put(name, value)
    until(lambda: ioc.put("Start", 1) or ioc.text("State") == "Running")
    until(lambda: ioc.get("Progress") > 0)
    site.put("Door", 0)
    ioc.wait_for("State", "Paused")
    assert ioc.shutter == "closed" and f"{site.prefix}Door" in ioc.text("Message")
    site.put("Door", 1)
    assert ioc.wait_for("State", "Done", "Failed") == "Done"
    np.testing.assert_array_equal(load_correction(stored(ioc)).weights, weights_in_process())

    start_a_long_run(ioc, until)
    site.put("Door", 0)
    ioc.wait_for("State", "Paused")
    ioc.put("Abort", 1)
    ioc.put("Start", 1)
    site.put("Door", 1)
    assert (ioc.text("State"), ioc.shutter) == ("Failed", "closed")
    assert "the interlock has tripped" in ioc.text("Message")


@pytest.fixture
def pv_names(tmp_path):
    bench = Bench()
    return {name[2:] for name in Ioc(vars(bench), "X:", open_store(tmp_path)).pv_names}


def test_the_fields_that_screens_ask_for(ioc, pv_names):
    assert (ioc.get("Laser:Power.VAL"), ioc.text("Laser:Power.EGU")) == (10, "mW")
    assert (ioc.text("Laser:Power.DESC"), ioc.text("State.EGU")) == ("Laser power setpoint", "")
    ioc.put("NumModes.VAL", 12)
    assert ioc.get("NumModes") == 12 and not ioc.pv("NumModes.DESC").write_access
    assert all(0 < len(description_of(name)) < 40 for name in pv_names)


@pytest.mark.parametrize(
    ("text", "data", "kind"),
    [
        ("1 µm beads", list("1 µm beads".encode()), "CHAR"),
        ("脳 🧠", np.frombuffer("脳 🧠".encode(), np.int8).tolist(), "LONG"),
        ("1 µm beads", ["1 µm beads".encode()], "STRING"),
        ("µ" * 127, list(("µ" * 128).encode()), "CHAR"),
    ],
)
def test_text_however_it_is_written(ioc, text, data, kind):
    options = {"data_type": ChannelType[kind], "notify": True, "repeater": False}
    caproto_client.write(f"{ioc.prefix}Sample", data, **options)
    assert bytes(ioc.get("Sample")).rstrip(b"\0").decode() == text
    assert text.startswith(ioc.text("ShortSample")) and len(ioc.text("ShortSample")) > 2


def test_text_that_is_not_utf_8_is_refused(ioc):
    ioc.put("Sample", "1 µm beads")  # pyepics garbles the micro sign.
    assert ioc.text("Sample") == "" and "UTF-8" in ioc.text("Message")
    for data, kind in ((list("1 µm".encode("latin-1")), "CHAR"), ([ord("ā"), 65], "LONG")):
        options = {"data_type": ChannelType[kind], "notify": True, "repeater": False}
        reply = caproto_client.write(f"{ioc.prefix}Sample", data, **options)
        assert (reply.status.name, ioc.text("Sample")) == ("ECA_PUTFAIL", "")


def test_an_archiver_gets_a_refusal_with_a_new_time_stamp(ioc, until):
    import epics

    updates = []

    def keep(timestamp, severity, **_):
        updates.append((timestamp, severity))

    name = f"{ioc.prefix}Laser:Power"
    archiver = epics.PV(name, auto_monitor=epics.dbr.DBE_LOG | epics.dbr.DBE_ALARM, callback=keep)
    until(lambda: updates)
    first, _ = updates[0]
    ioc.put("Laser:Power", 51)
    until(lambda: any(stamp > first and severity == MAJOR for stamp, severity in updates), 5)
    archiver.clear_callbacks()


@pytest.mark.parametrize("kind", ["STRING", "STS_STRING", "TIME_STRING", "CTRL_STRING"])
def test_a_message_read_as_a_plain_string(ioc, kind):
    import epics

    ioc.put("Resume", 1)
    logged, name = len(ioc.log()), f"{ioc.prefix}Message"
    reply = caproto_client.read(name, data_type=ChannelType[kind], repeater=False)
    assert [each.decode() for each in reply.data] == [ioc.text("Message")[:39]]
    assert kind == "STRING" or reply.metadata.severity == MINOR
    chid = ioc.pv("Message").chid
    assert epics.ca.get(chid, ftype=epics.dbr.STRING)[0] == ioc.text("Message")[:39].rstrip()
    whole = caproto_client.read(f"{name}.VAL$", repeater=False)
    assert bytes(whole.data).rstrip(b"\0").decode() == ioc.text("Message")
    assert "Traceback" not in ioc.log()[logged:]


def test_a_caproto_without_our_hooks_is_refused():
    code = (
        "from caproto.server.common import VirtualCircuit;"
        "del VirtualCircuit._process_command; import devices.ioc"
    )
    _, errors = start_python(code, env={"PYTHONPATH": str(Path(__file__).parents[2])}).communicate()
    assert re.search(r"ImportError: .* caproto 1\..* lacks _process_command", errors)


def test_the_docs_list_every_pv(pv_names):
    page = (Path(__file__).parents[2] / "docs/facility.md").read_text(encoding="utf-8")
    cells = re.findall(r"^\| (`.*?`) \|", page.partition("## PVs")[2].partition("\n## ")[0], re.M)
    listed = {name for cell in cells for name in re.findall(r"`(.*?)`", cell)}
    listed |= {name.replace("PMT:", "Photodiode:") for name in listed}
    assert listed == pv_names


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(["--prefix", "a b"], "a prefix takes"), (["--prefix", "A:", "--interface", "eth0"], "IPv4")],
)
def test_bad_arguments(capsys, arguments, words):
    assert main(["ioc", *arguments]) == 1
    assert words in capsys.readouterr().err


def test_other_ophyd_devices_are_served_too():
    laser = SoftPositioner(name="aom", limits=(0, 5), init_pos=1.0)
    laser.read = lambda: {"aom": {"value": laser.position}}
    laser.describe = lambda: {"aom": {}}
    namespace = {"slm": Bench().slm, "pmt": SynSignal(lambda: 7.0, name="diode"), "laser": laser}
    rig = ServedRig(namespace, "X:")
    rig.devices["pmt"].trigger().wait()
    rig.laser.set(3).wait()
    assert (rig.devices["pmt"].value.get(), laser.position, rig.laser.limits) == (7, 3, (0, 5))
    with pytest.raises(ValueError, match="no laser without limits"):
        ServedRig({**namespace, "laser": SynSignal(name="free")}, "X:")
