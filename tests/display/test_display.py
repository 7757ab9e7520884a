import io
import re
import sys
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import dasknys as dn
from dasknys._running import launch
from tests.helpers import with_eigenvalues

A = with_eigenvalues((-0.5) ** np.arange(60))


def test_views_start_no_work_and_show_what_is_known(monkeypatch):
    approx = dn.nystrom(A, 30, seed=5)
    objects = approx, approx.report, approx.report.plan, dn.sketch(A, 3)
    with monkeypatch.context() as patch:
        patch.setattr(launch, "run", None)
        assert all("<table>" in item._repr_html_() and "words" in repr(item) for item in objects)
        assert "error" not in repr(approx)
    assert f"{approx.error:.2e}" in approx._repr_html_()


def test_text_in_html_is_escaped():
    # A loaded store can hold any text.
    html = replace(dn.plan_sketch((9, 9), 2, 2), reason="<script>", algorithm="<b>")._repr_html_()
    assert "&lt;script&gt;" in html
    assert "<b>" not in html


def test_progress_is_silent_in_logs_unless_asked_for(capsys, monkeypatch):
    monkeypatch.setattr("dasknys._display.progress._DELAY", 0)
    dn.sketch(A, 3)
    assert capsys.readouterr() == ("", "")
    dn.sketch(A, 3, progress=True)
    assert "100%" in capsys.readouterr().err


def test_a_solve_moves_the_bar_by_its_residual(capsys):
    dn.solve(A, A[0], 2, approx=False, progress=True)
    shown = [int(percent) for percent in re.findall(r"(\d+)%", capsys.readouterr().err)]
    assert len(set(shown)) > 3
    assert shown == sorted(shown)


def test_plots_show_the_data():
    approx = dn.nystrom(A, 30, seed=5)
    positive, negative = approx.plot_spectrum().get_lines()
    assert np.allclose(positive.get_ydata()[:2], [1, 0.25], rtol=1e-3)
    assert np.allclose(negative.get_ydata()[:2], [0.5, 0.125], rtol=1e-3)
    for plan in (dn.plan_nystrom(5000, 50, 100), dn.plan_sketch((20, 900), 9, 100)):
        lines = {line.get_label(): dict(line.get_xydata()) for line in plan.plot().get_lines()}
        assert lines[plan.algorithm][100] == plan.words
        assert lines["lower bound"][100] == plan.lower_bound > 0


@pytest.mark.parametrize("encoding", ["cp1252", "cp1251", "ascii"])
def test_results_print_in_any_code_page(encoding, monkeypatch):
    table = pd.DataFrame(np.eye(9), [f"Берёза {k}" for k in range(9)])
    results = (
        dn.nystrom(table, 3),
        dn.sketch(table, 3, side="left"),
        dn.pca(table, 8, scale="binomial"),
    )
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    print(*results, results[0].report.plan, flush=True)
    assert b"Omega" in sys.stdout.buffer.getvalue()


def test_the_phases_of_a_report_make_up_its_total():
    seconds = dict(dn.pca(np.random.default_rng(0).random((40, 5)), 2).report.seconds)
    assert seconds.pop("total") == pytest.approx(sum(seconds.values()))


def test_a_control_character_in_a_label_leaves_an_svg_well_formed(tmp_path):
    figure = Figure()
    dn.pca(pd.DataFrame(np.eye(3), ["bell\x07", "b", "c"]), 2).plot(figure.subplots())
    figure.savefig(tmp_path / "plot.svg")
    assert ElementTree.parse(tmp_path / "plot.svg").getroot().tag.endswith("svg")
