import io
import re
import subprocess

import numpy as np
import pytest
from bench import Bench
from PIL import Image

from cdash_plans.views import LivePlot, Progress, report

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
    assert axes["words"].texts[0].get_text().startswith("The signal rose")
    assert axes["before"].get_title() == "Focus before: peak 0.05"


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
    assert output.getvalue().splitlines()[-1].startswith("The signal rose")


def test_the_live_plot_draws_while_the_run_goes_on(RE, tmp_path):
    path, bench, early = tmp_path / "live.png", Bench(timeout=120), []

    def wait_for_a_picture(call):
        while call == 30 and not path.exists():
            plot.wait(0.05)
        if call == 30:
            early.append(np.asarray(Image.open(path)))

    bench.hooks["pmt"] = wait_for_a_picture
    with LivePlot(path) as plot:
        RE(bench.plan(md={"sample": HOSTILE}), plot)
        assert plot.wait(120)
        assert np.mean(np.asarray(Image.open(path)) != early[0]) > 0.01


def test_the_run_outlives_its_plot(RE, tmp_path):
    with LivePlot(tmp_path / "live.png") as plot:
        assert isinstance(plot._process, subprocess.Popen)
        plot._process.kill()
        assert RE(Bench().plan(), plot).plan_result.enhancement > 3
