import dataclasses
import datetime as dt
import re

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxsir as js
from jaxsir.report.plots import expiry_labels
from tests import support as s


@pytest.fixture(scope="module")
def fit():
    return js.calibrate(
        "bs", js.read_quotes(s.ROOT / "data" / "simulated_chain.csv").select(days=(60, 100), side="otm")
    )


def test_the_page_is_self_contained_and_its_text_stays_text(fit, tmp_path):
    hostile = dataclasses.replace(fit, source="<script>alert(1)</script>.csv", notes=("<img src=x>",))
    hostile.save(tmp_path / "fit.json")
    js.write_report(js.load_fit(tmp_path / "fit.json"), tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert re.findall(r'<img [^>]*src="(\w+):', page) == ["data"] * 3
    assert "<script" not in page + hostile._repr_html_()
    assert "<img src=x" not in page
    assert all(text in page for text in ("cannot make a smile", "no bid", f"{fit.model.sigma:.5g}"))


def test_the_smiles_show_the_fit(fit):
    panels = js.plot_smiles(fit, Figure()).axes
    assert len(panels) == 2
    assert_allclose(panels[0].lines[1].get_ydata(), 100 * fit.model.sigma, rtol=1e-8)
    with pytest.raises(ValueError, match="plot_smiles"):
        js.plot_quotes(fit)


def test_a_report_on_rates(tmp_path):
    times = np.array([1.0, 2.0, 5.0, 10.0, 30.0])
    js.write_report(
        js.calibrate("vasicek", js.ZeroCurve(times=times, rates=js.zero_rate(s.VASICEK, times))), tmp_path / "fit.html"
    )
    assert "zero rate (bp) RMSE" in (tmp_path / "fit.html").read_text(encoding="utf-8")


def test_quotes_in_a_notebook():
    quotes = js.read_quotes(s.chain(s.black_scholes()).with_columns(root=pl.lit("<b>")))
    assert "&lt;B&gt;" in quotes._repr_html_()


def test_images_have_short_descriptions_and_expiries_are_dates(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    js.write_report(js.load_fit(tmp_path / "fit.json"), tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    descriptions = re.findall(r'<img alt="([^"]*)"', page)
    assert len(set(descriptions)) == 3
    assert all(20 < len(text) < 100 for text in descriptions)
    by_expiry = page.partition("<th>expiry</th>")[2].partition("</table>")[0]
    dates = fit.residuals["expiry_date"].unique().sort()
    assert re.findall(r"<tr><td>([^<]*)", by_expiry) == [f"{day} ({(day - fit.date).days} days)" for day in dates]


def test_expiries_on_one_day_or_without_dates_are_told_apart():
    day = dt.date(2030, 1, 18)
    table = pl.DataFrame({"expiry": [15.75 / 365, 16 / 365, 1 / 365, 2.0], "expiry_date": [day, day, None, None]})
    assert set(expiry_labels(table).values()) == {f"{day} (15.75 days)", f"{day} (16.00 days)", "1 day", "2.0 years"}
