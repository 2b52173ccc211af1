import io
import logging
import re
import subprocess
import tempfile
import time

import numpy as np
import pytest
from bench import OFFSET_READS, Bench
from bluesky.preprocessors import run_wrapper
from matplotlib.figure import Figure
from PIL import Image, ImageGrab

from cdash_plans import Zernike, dash, load_correction, open_store
from cdash_plans.plans.stubs import correct_wavefront
from cdash_plans.views import LivePlot, Progress, compare, plot, report, show

HOSTILE = r"$\frac{$ 50% _x^ \nonsense$"


def test_the_report_shows_the_run_and_keeps_text_as_text(RE, documents):
    result = RE(Bench().plan(md={"sample": HOSTILE})).plan_result
    figure = report(documents, focus=(np.eye(9) / 20, np.eye(9)))
    figure.savefig(io.BytesIO())
    axes = {each.get_label(): each for each in figure.axes}
    assert HOSTILE in figure.get_suptitle()
    assert len(axes["signal"].lines[0].get_ydata()) == 17
    np.testing.assert_allclose(axes["phase"].images[0].get_array(), np.angle(result.field(160)))
    np.testing.assert_allclose(axes["amplitude"].images[0].get_array(), np.abs(result.field(160)))
    assert axes["words"].texts[0].get_text().startswith("Corrected: the signal rose")
    assert axes["before"].get_title() == "Focus before: peak 0.05"
    assert [axes[name].images[0].get_clim() for name in ("before", "after")] == [(0, 0.05), (0, 1)]

    signal, outcome = axes["signal"], result.outcome
    levels = {line.get_label().partition(":")[0]: line.get_ydata()[0] for line in signal.lines}
    assert (levels["before"], levels["after"]) == (outcome.signal_before, outcome.signal_after)
    assert signal.get_ylim()[1] > outcome.signal_after
    places = {text.get_text().strip(): text.get_position()[0] for text in signal.texts}
    assert (places["iteration 1"], places["iteration 2"]) == (0, 8)


def test_a_correction_that_was_not_kept_is_marked(RE, documents):
    RE(Bench(rms=0).plan())
    figure = report(documents)
    axes = {each.get_label(): each for each in figure.axes}
    assert axes["phase"].get_title() == "Phase (rad), not kept"
    assert "shows the uncorrected beam" in " ".join(axes["words"].texts[0].get_text().split())
    assert compare(documents).table["shown"].tolist() == ["uncorrected"]


def test_progress_says_what_a_failure_left_on_the_slm(RE):
    bench = Bench()
    bench.hooks["pmt"] = lambda call: 1 / 0 if call == 5 else None
    with pytest.raises(Exception, match="pmt failed"):
        RE(bench.plan(), Progress(output := io.StringIO()))
    assert output.getvalue().splitlines()[-1] == "Left on the SLM: uncorrected."


def two_corrections(bench):
    for prefix, modes in (("near_", 5), ("far_", 9)):
        yield from correct_wavefront(
            bench.pmt, bench.slm, strategy="plain", num_modes=modes, stream_prefix=prefix
        )


def test_a_run_of_several_corrections(RE, documents):
    RE(run_wrapper(two_corrections(Bench())))
    masks = [axes for axes in plot(documents).axes if axes.images]
    assert [axes.get_title() for axes in masks[:2]] == ["1 near", "1 far"]
    far = load_correction(documents, stream_prefix="far_")
    np.testing.assert_allclose(masks[1].images[0].get_array(), np.angle(far.field(160)))
    np.testing.assert_allclose(masks[3].images[0].get_array(), np.abs(far.field(160)))
    figure = plot(documents, stream_prefix="far_")
    assert " far" in figure.get_suptitle() and len(figure.axes[0].lines[0].get_ydata()) == 26


def test_an_unfinished_run_has_the_curve_that_it_would_have_had(RE, tmp_path):
    with open_store(tmp_path) as store:
        RE(Bench().plan(), store)
        for last_call in (5, OFFSET_READS + 40):
            bench = Bench()
            bench.hooks["pmt"] = lambda call, last=last_call: 1 / 0 if call == last else None
            with pytest.raises(Exception, match="pmt failed"):
                RE(bench.plan(), store)
        whole, cut = (line.get_ydata() for line in compare(store.runs()).plot().axes[0].lines)
    assert 3 < len(cut) < len(whole)
    np.testing.assert_allclose(cut, whole[: len(cut)], rtol=1e-3)


def test_comparing_runs(RE, tmp_path):
    with open_store(tmp_path) as store:
        RE.subscribe(store)
        plans = Bench().plan(md={"sample": HOSTILE}), Bench().plan(), Bench(2).plan(dash)
        first, _, other = (RE(plan).plan_result for plan in plans)
        dark = Bench(gain=0)
        RE(dark.plan())
        comparison = compare(store.runs())
    table = comparison.table
    assert table["method"].tolist() == ["cdash", "cdash", "dash", "cdash"]
    assert table["enhancement"][[0, 2]].tolist() == [first.enhancement, other.enhancement]
    assert table["dose"][0] == first.outcome.dose
    assert (table["reads"][0], table["verdict"][3]) == (51, "no light")
    fields = [each.field(160) / np.linalg.norm(each.field(160)) for each in (first, other)]
    overlap = abs(np.vdot(*fields))
    assert table["overlap"][:3].tolist() == pytest.approx([1, 1, overlap]) and overlap < 0.9
    assert str(comparison).splitlines()[-1] == "All: plain, 9 modes"
    figure = comparison.plot()
    figure.savefig(io.BytesIO())
    assert [bar.get_width() for bar in figure.axes[1].patches][:3] == [*table["enhancement"][:3]]
    # With a comma, run 1 and its 185 modes would read as one number.
    assert figure.axes[1].get_yticklabels()[2].get_text() == "3: dash"


def test_a_figure_opens_in_a_window_or_else_in_a_file(x_display, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    figure = Figure(facecolor="#123456")
    show(figure)
    (path,) = tmp_path.iterdir()
    assert str(path) in capsys.readouterr().out

    monkeypatch.setenv("DISPLAY", x_display)
    monkeypatch.delenv("MPLBACKEND")
    show(figure)
    assert capsys.readouterr().out == ""
    deadline = time.monotonic() + 30
    while ImageGrab.grab(xdisplay=x_display).getpixel((400, 300)) != (0x12, 0x34, 0x56):
        assert time.monotonic() < deadline
        time.sleep(0.1)


@pytest.mark.parametrize("to_terminal", [None, True, False])
def test_no_light_is_said_once(RE, capsys, monkeypatch, to_terminal):
    handlers = {None: [], True: [logging.StreamHandler()], False: [logging.NullHandler()]}
    monkeypatch.setattr(logging.root, "handlers", handlers[to_terminal])
    RE(Bench(gain=0).plan(), Progress())
    assert "".join(capsys.readouterr()).count("No light") == 1


def test_a_warning_has_a_line_of_its_own_in_a_log(RE, capsys, monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    RE(Bench(gain=0).plan(), Progress())
    assert "\nNo light" in capsys.readouterr().err


@pytest.mark.parametrize("failing_read", [1, 30])
def test_the_report_of_a_failed_run_says_why(RE, documents, failing_read):
    bench = Bench()
    bench.hooks["pmt"] = lambda call: 1 / 0 if call == failing_read else None
    with pytest.raises(Exception, match="pmt failed"):
        RE(bench.plan())
    figure = report(documents)
    figure.savefig(io.BytesIO())
    assert any("pmt failed" in text.get_text() for axes in figure.axes for text in axes.texts)


@pytest.mark.filterwarnings("error:Glyph")
def test_any_script_is_drawn_or_spelled_out(RE, documents):
    RE(Bench().plan(md={"sample": "Мозг 脳 \U000f0000\x07"}))
    figure = report(documents)
    figure.savefig(io.BytesIO())  # A missing glyph warns, which fails the test.
    assert re.search(r"Мозг (脳|\\u8133) \\U000f0000\\x07", figure.get_suptitle())


def test_progress_counts_and_gives_the_last_word(RE):
    RE(Bench().plan(), Progress(output := io.StringIO()))
    assert "17/17" in output.getvalue()
    assert output.getvalue().splitlines()[-1].startswith("Corrected: the signal rose")


def test_the_live_plot_draws_while_the_run_goes_on(RE, tmp_path):
    path, bench, early = tmp_path / "live.png", Bench(timeout=120), []

    def wait_for_a_picture(call):
        while call == 30 and not path.exists():
            live.wait(0.05)
        if call == 30:
            early.append(np.asarray(Image.open(path)))

    bench.hooks["pmt"] = wait_for_a_picture
    with LivePlot(path) as live:
        RE(bench.plan(md={"sample": HOSTILE}), live)
        assert live.wait(120)
        assert np.mean(np.asarray(Image.open(path)) != early[0]) > 0.01


def test_the_run_outlives_its_plot(RE, tmp_path):
    with LivePlot(tmp_path / "live.png") as live:
        assert isinstance(live._process, subprocess.Popen)
        live._process.kill()
        assert RE(Bench().plan(), live).plan_result.enhancement > 3


def test_a_name_that_is_no_valid_text_is_compared_all_the_same(RE, documents):
    RE(Bench().plan(md={"sample": "5 \udcb5m beads"}))
    assert compare(documents).table["sample"].tolist() == [r"5 \udcb5m beads"]


AUTO = {"strategy": "auto", "num_modes": None, "num_iterations": None}


def words_of(figure):
    (axes,) = (each for each in figure.axes if each.get_label() == "words")
    return [" ".join(line.split()) for line in axes.texts[0].get_text().split("\n\n")]


def test_the_report_of_auto_says_what_the_console_said_and_no_more(RE, documents):
    output = io.StringIO()
    correction = RE(Bench().plan(**AUTO, max_dose=150), Progress(output)).plan_result
    figure = report(documents)
    assert words_of(figure) == correction.outcome.message.splitlines()
    assert " ".join(words_of(figure)).count("dose") == 1
    # A log gets the bar as it begins and as it ends, and no share of an unknown total.
    assert output.getvalue().count("\r") == 2 and "%|" not in output.getvalue()

    axes = {each.get_label(): each for each in figure.axes}
    coefficients = sum(correction.base, Zernike({})).coefficients
    rms = np.linalg.norm([size for index, size in coefficients.items() if index > 4])
    assert f"{rms:.2f} rad rms" in axes["zernike"].get_title()
    assert rms < np.linalg.norm([*coefficients.values()]) - 0.01
    figure.draw_without_rendering()
    assert not axes["signal"].get_legend().get_window_extent().overlaps(axes["signal"].bbox)


def test_the_report_adds_advice_to_a_run_that_gave_none(RE, documents):
    message = RE(Bench().plan()).plan_result.outcome.message
    result, advice = words_of(report(documents))
    assert result == message and "Raise num_" in advice


def test_the_report_has_no_zernike_panel_without_an_aberration(RE, documents):
    RE(Bench(rms=0).plan(**AUTO, max_dose=100))
    assert "zernike" not in [axes.get_label() for axes in report(documents).axes]
