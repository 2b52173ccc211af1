"""The picture of a check."""

import textwrap
from typing import Any

import numpy as np

from ..captions import as_text
from ..storage.record import RunRecord
from .checkup import load_checkup

_VERDICT_COLOURS = {"ok": "tab:green", "problem": "tab:red", "unknown": "tab:gray"}


def draw_check(figure: Any, record: RunRecord) -> None:
    figure.set_figheight(5.2)
    reads, words = figure.subplots(1, 2, width_ratios=[1, 1.5])
    stages = record.column("primary", "stage")
    values = record.column("primary", record.start["plan_args"]["pmt_field"])
    for stage in dict.fromkeys(stages):
        reads.plot(np.flatnonzero(stages == stage), values[stages == stage], ".", ms=3, label=stage)
    reads.set(xlabel="read", ylabel="PMT")
    reads.legend(fontsize=7, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    words.set_axis_off()
    found = load_checkup(record) if record.rows("findings") else {}
    for line, finding in enumerate(found.values()):
        style = {"y": 1.06 - line / 9.8, "fontsize": 8, "va": "top", "in_layout": False}
        colour = _VERDICT_COLOURS[finding.verdict]
        words.text(0, s=finding.topic, color=colour, weight="bold", **style)
        words.text(0.16, s="", **style).set(**as_text(textwrap.fill(finding.message, 80)))
