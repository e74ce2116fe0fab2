import json
import sys
from datetime import date
from types import SimpleNamespace

import numpy as np
from browser import PHONE, chromium, fits_its_width, visit

from epiplan._api.result import Result
from epiplan._report.page import Cell, Fact, Facts, Page, Section, Table
from epiplan._report.plots import Chart, Plot, when

MARKUP = "<b>R&D</b> </script> 'under' <5"


class Sample(Result):
    def _figures(self):
        return {"values": np.array([1.0, np.nan, np.inf]), "count": np.int64(2), "on": date(2020, 3, 1)}

    def _warnings(self):
        return [MARKUP, MARKUP]

    def _page(self):
        x = when(np.arange(3), date(2020, 3, 1))
        plot = Plot.over_time(MARKUP, date(2020, 3, 1), y=MARKUP).line(x, [1, np.nan, 3], MARKUP)
        charts = [Chart(plot.mark(x[1], MARKUP), MARKUP), Chart(Plot().bars([MARKUP], [1]))]
        headline = [Facts([Fact(MARKUP, MARKUP)]), Table([MARKUP] * 9, [[Cell(MARKUP, note=MARKUP)] * 9])]
        return Page("Sample", MARKUP, "[bold]Lead\x1b[2J", headline, [Section(MARKUP, charts)])


def test_the_summary_is_strict_json(tmp_path):
    Sample().save(tmp_path)
    expected = {"format": 1, "values": [1, None, None], "count": 2, "on": "2020-03-01", "warnings": [MARKUP]}
    assert json.loads((tmp_path / "summary.json").read_text(encoding="utf-8")) == expected


def test_text_stays_text_in_terminals_and_notebooks():
    assert "[bold]Lead [2J" in repr(Sample())
    assert "<b>" not in Sample()._repr_html_()
    assert Sample().plot().data[0].name.startswith("&lt;b&gt;")


def test_a_notebook_shows_the_tables_and_then_the_figure(monkeypatch):
    shown = []
    display = SimpleNamespace(display=lambda bundle, raw: shown.append(bundle))
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    Sample()._ipython_display_()
    assert "<table>" in shown[0]["text/html"]
    assert shown[1]["application/vnd.plotly.v1+json"]["data"][0]["y"] == [1, None, 3]


def test_the_report_draws_offline_on_a_phone_with_text_as_text(tmp_path):
    address = Sample().save(tmp_path).as_uri()
    with chromium() as browser:
        page = visit(browser, address, PHONE)
        page.wait_for_selector(".barlayer .point")
        assert page.inner_text("h1") == MARKUP
        for drawn in (".ytitle", ".annotation-text", ".js-plotly-plot:has(.bars) .ytick text"):
            assert page.text_content(drawn).strip() == MARKUP
        assert page.locator("main b").count() == 0
        assert fits_its_width(page)
        assert (page.errors, page.requested) == ([], [address])
