"""The status page and the report, in a real browser."""

import csv
import re
import subprocess
import sys
from dataclasses import replace

import pytest
import yaml
from playwright.sync_api import expect

from streamfuse.config.service import Config
from streamfuse.monitoring import Monitor, serve
from streamfuse.page.report import Report
from streamfuse.results import Event, Rejection, Results
from tests.monitoring import made_up

pytestmark = pytest.mark.xdist_group("browser")

HOSTILE = '</script><img src=x alt="&amp;"><!--{script}'
MAIN_COLOUR, BACKUP_COLOUR, INK = [0, 114, 178], [213, 94, 0], [24, 32, 43]
PIXELS = """(canvas, colour) => {
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  let found = 0;
  for (let i = 0; i < data.length; i += 4)
    found += data[i + 3] > 100 && colour.every((part, k) => Math.abs(data[i + k] - part) < 25);
  return found;
}"""


def drawn(page, title, colour):
    """How many pixels of a chart have a colour."""
    heading = page.get_by_role("heading", name=re.compile(title))
    canvas = page.locator("section", has=heading).locator("canvas")
    expect(canvas).to_be_visible()
    page.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")
    return canvas.evaluate(PIXELS, colour)


def assert_charts_hold_data(page):
    for colour in (MAIN_COLOUR, BACKUP_COLOUR, INK):
        assert drawn(page, "Raw readings", colour) > 100
        assert drawn(page, "Fused estimate", colour) > 100
    assert drawn(page, "Degradation curve", INK) > 100


def hostile_record():
    results = made_up.record(40, HOSTILE, HOSTILE)
    results.events = [Event("rig", HOSTILE, made_up.START, "sensor_stuck", HOSTILE, HOSTILE)]
    results.rejected = [Rejection("rig", HOSTILE, HOSTILE, "malformed", HOSTILE, b"")]
    return results


def assert_hostile_names_are_text(page):
    for place in ("h1", ".sensors", ".u-legend", ".events", "#general"):
        expect(page.locator(place).first).to_contain_text(HOSTILE)
    assert page.locator("img").count() == 0


def test_the_page_waits_then_draws_then_says_that_it_is_disconnected(page):
    monitor = Monitor(made_up.config(HOSTILE, keyed=True))
    with serve(monitor, "127.0.0.1:0") as server:
        page.goto(server.url)
        expect(page.locator("h1")).to_have_text("Waiting for readings")
        expect(page.get_by_role("alert")).to_have_text("Not ready: starting")

        monitor.set_ready(True, "")
        monitor.observe(hostile_record())
        expect(page.get_by_role("status")).to_have_text("Live")
        assert_hostile_names_are_text(page)
        assert_charts_hold_data(page)
        expect(page.locator(".sensors")).to_contain_text("2.37%")  # 1 - exp(-2399 / LIFE)
    expect(page.get_by_role("status")).to_have_text("Disconnected")
    assert_charts_hold_data(page)


def test_a_unit_among_a_thousand_can_be_found_and_linked_to(page):
    monitor = Monitor(made_up.config(keyed=True))
    for index in range(1000):
        monitor.observe(made_up.record(9 if index == 500 else 2, f"site {index}&a"))
    with serve(monitor, "127.0.0.1:0") as server:
        page.goto(server.url)
        page.get_by_label("Order").select_option("Most worn")
        expect(page.locator("#list a").first).to_contain_text("site 500&a")
        page.get_by_role("searchbox").fill("SITE 987")
        page.get_by_role("link", name="987").click()
        page.reload()
        expect(page.locator("h1")).to_have_text("rig / site 987&a")
        monitor.forget("rig", ["site 987&a"])
        expect(page.locator("main")).to_contain_text("does not hold that unit")


def test_a_zoom_outlasts_an_update_and_a_double_click_ends_it(page):
    monitor = Monitor(made_up.config())
    monitor.observe(made_up.record(40))
    span = "unitView.charts[0].plots.map(({ plot }) => plot.scales.x.max - plot.scales.x.min)"
    with serve(monitor, "127.0.0.1:0") as server:
        page.goto(server.url)
        chart = page.locator(".u-over").first
        ends = [{"x": x, "y": 50} for x in (100, 300)]
        chart.hover(position=ends[0])
        page.mouse.down()
        chart.hover(position=ends[1])
        page.mouse.up()
        monitor.observe(Results([made_up.corrected(2400, 60)], [made_up.fused(0, 2, hours=20)]))
        expect(page.locator("#totals")).to_contain_text("2,460 readings")
        assert max(page.evaluate(span)) < 20 * 3600
        chart.dblclick()
        assert page.evaluate(span) == [41 * 3600] * 4


def test_the_report_shows_hostile_names_as_text_and_fits_a_phone(page, tmp_path):
    report = Report(made_up.config(HOSTILE, keyed=True).instruments, hindsight=True)
    report.observe(hostile_record())
    report.write(tmp_path / "report.html")
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto((tmp_path / "report.html").as_uri())
    assert_hostile_names_are_text(page)
    assert drawn(page, "Raw readings", MAIN_COLOUR) > 100
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_reports_of_little_or_nothing_say_so(page, tmp_path):
    sensors = [{"name": name, "role": "independent"} for name in ("main", "backup")]
    independent = Config(instruments=[{"name": "rig", "window": "1h", "sensors": sensors}])
    empty = made_up.refit(60).exposure[:0]
    no_curve = replace(made_up.refit(60), exposure=empty, sensitivity=empty, std=empty)
    cases = {
        "no usable reading": (made_up.config(), Results()),
        "Not known yet": (made_up.config(), Results([made_up.corrected(1, 1)])),
        "No reading has come": (made_up.config(), Results(curves=[made_up.refit(60)])),
        "does not wear": (independent, replace(made_up.record(1), curves=[no_curve])),
    }
    for text, (config, results) in cases.items():
        report = Report(config.instruments, hindsight=False)
        report.observe(results)
        report.write(tmp_path / f"{text}.html")
        page.goto((tmp_path / f"{text}.html").as_uri())
        expect(page.locator("main")).to_contain_text(text)


def test_the_report_of_a_real_replay_shows_the_simulated_wear(page, tmp_path):
    def streamfuse(*arguments):
        subprocess.run([sys.executable, "-m", "streamfuse", *arguments], check=True, cwd=tmp_path)

    streamfuse("simulate", "--days", "10", "--out", ".")
    config = yaml.safe_load((tmp_path / "config.yaml").read_text())
    config["instruments"][0]["fusion"] = {"engine": "kalman", "timescales": ["6h"]}
    (tmp_path / "config.yaml").write_text(yaml.dump(config))
    streamfuse("replay", "config.yaml", "record.csv", "--out", "out", "--hindsight")

    page.goto((tmp_path / "out" / "report.html").as_uri())
    assert_charts_hold_data(page)
    assert drawn(page, "Timescale of 6 h", INK) > 100
    expect(page.get_by_role("heading", name="Convergence")).to_be_hidden()
    page.get_by_text("Diagnostics of the fit").click()
    assert drawn(page, "Ratios about", INK) > 100
    assert drawn(page, "Convergence", MAIN_COLOUR) > 10
    *_, last = csv.DictReader((tmp_path / "truth.csv").read_text().splitlines())
    shown = page.locator("[data-label=Loss] span").first.inner_text().removesuffix("%")
    assert float(shown) / 100 == pytest.approx(1 - float(last["main_sensitivity"]), abs=0.01)


def test_a_report_shows_service_steps_offsets_coefficients_and_the_next_check(page, tmp_path):
    config, results = made_up.serviced(40)
    report_of(page, tmp_path, config, results)
    for text in ("3.00%", "7.00%", "4.50± 0.20", "does not wear"):
        expect(page.locator(".sensors")).to_contain_text(text)
    expect(page.locator(".effects")).to_contain_text("Gain by heat+0.200% ± 0.020% per unit")
    expect(page.locator(".next-check")).to_contain_text("2 d after the record")
    expect(page.locator(".periods")).to_contain_text("step, not loggedgain about \u22124.0%")
    expect(page.locator(".periods")).to_contain_text("cleanedfor 10 h")
    expect(page.locator(".u-legend").first).to_contain_text("backup (reference)")
    expect(page.locator("main")).not_to_contain_text("Degradation curve")
    assert drawn(page, "Uncertainty", MAIN_COLOUR) > 200  # only the marks have its colour here
    assert drawn(page, "Correction", MAIN_COLOUR) > drawn(page, "Uncertainty", MAIN_COLOUR)
    for width in (1280, 1000):
        page.set_viewport_size({"width": width, "height": 700})
        assert page.locator(".sensors").evaluate("(box) => box.scrollWidth <= box.clientWidth")


def test_a_report_plots_the_effects_and_the_sensor_against_its_reference(page, tmp_path):
    page.set_viewport_size({"width": 360, "height": 700})
    report_of(page, tmp_path, *made_up.serviced(40))
    assert drawn(page, "before correction", MAIN_COLOUR) > 100
    assert drawn(page, "after correction", MAIN_COLOUR) > 100
    assert drawn(page, "Effects on main", MAIN_COLOUR) > 100
    band = page.evaluate("unitView.charts[2].plots[0].plot.data.map((column) => column.at(-1))")
    assert band == pytest.approx([30, 0.01820, 0.02220, 0.02020], abs=1e-5)

    page.get_by_text("1 effect that cannot be told from none").click()
    expect(page.locator(".effects h3")).to_have_text(["Gain by heat", "Offset by heat"])
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def report_of(page, path, config, results):
    report = Report(config.instruments, hindsight=False)
    report.observe(results)
    report.write(path / "report.html")
    page.goto((path / "report.html").as_uri())


def test_a_pause_is_shaded(page, tmp_path):
    results = made_up.record(40)
    (table,) = results.corrected
    hours = (table.time - made_up.START) // made_up.HOUR
    table.outlier[:] = (table.sensor == "main") & (hours >= 10) & (hours < 20)
    report_of(page, tmp_path, made_up.config(), results)
    assert drawn(page, "Uncertainty", MAIN_COLOUR) > 20  # the label
    shaded = """(hour) => {
      const { plot } = unitView.charts[0].plots[1];
      const x = plot.valToPos(plot.scales.x.min + 3600 * hour, "x", true);
      const [red, , blue] = plot.ctx.getImageData(x, plot.bbox.top + 3, 1, 1).data;
      return blue > red + 50;
    }"""
    assert [page.evaluate(shaded, h) for h in (9.5, 10.5, 19.5, 20.5)] == [False, True, True, False]


@pytest.mark.parametrize("scale", [1e-40, 1, 1e40])
def test_a_wide_first_interval_flattens_no_chart(page, tmp_path, scale):
    table = made_up.fused(0, 400)
    table.lower[:3], table.upper[:3] = 0, 200
    columns = {name: getattr(table, name) * scale for name in ("mean", "lower", "upper")}
    report_of(page, tmp_path, made_up.config(), Results(fused=[replace(table, **columns)]))
    assert drawn(page, "Fused estimate", INK) > 100
    fused, _, width, _ = page.evaluate(
        "unitView.charts[0].plots.map(({ plot }) => [plot.scales.y.min, plot.scales.y.max])"
    )
    assert 97 < fused[0] / scale < 99 and 101 < fused[1] / scale < 103
    assert 0 < width[0] < 0.11 * scale and width[1] > 99 * scale


REVISED = [138, 99, 210]
BAR = """(hour) => {
  const { plot } = unitView.charts[0].plots[0];
  const x = plot.valToPos(plot.scales.x.min + 3600 * hour, "x", true);
  return [...plot.ctx.getImageData(x, plot.bbox.top + plot.bbox.height - 2, 1, 1).data.slice(0, 3)];
}"""


@pytest.mark.parametrize("width", [360, 1280])
def test_a_report_marks_the_revised_past_and_lists_the_checks(page, tmp_path, width):
    page.set_viewport_size({"width": width, "height": 700})
    config, results = made_up.checked(40)
    results.checks[:] = [replace(each, used=bool(each.reference)) for each in results.checks]
    report_of(page, tmp_path, config, results)
    assert drawn(page, "Fused estimate", REVISED) > drawn(page, "Uncertainty", REVISED) > 100
    marked = [page.evaluate(BAR, hour) == REVISED for hour in (9.5, 10.5, 19.5, 20.5)]
    assert marked == [False, True, True, False]
    expect(page.locator("main")).to_contain_text("10 revised windows")
    expect(page.locator("#totals")).to_contain_text("2 checks · 10 revisions")
    standard, sample = page.locator(".checks tbody tr").all()
    cells = "mainstandard of 7", "7.310", "7.110", "+0.2004.0 \u00d7 its std of 0.050", "4left out"
    expect(standard.locator("td:not(:first-child)")).to_have_text(cells)
    expect(sample).to_contain_text("backup read 100.2")
    expect(sample).not_to_contain_text("left out")
    assert [row.locator(".warn").count() for row in (standard, sample)] == [1, 0]
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_the_live_page_gains_checks_and_revisions_when_they_come(page):
    config, results = made_up.checked(40)
    monitor = Monitor(config)
    monitor.observe(replace(results, revised=[], checks=[]))
    with serve(monitor, "127.0.0.1:0") as server:
        page.goto(server.url)
        assert drawn(page, "Fused estimate", REVISED) == 0
        expect(page.locator(".checks")).to_be_hidden()
        monitor.observe(Results(revised=results.revised, checks=results.checks))
        expect(page.locator(".checks")).to_be_visible()
        assert drawn(page, "Fused estimate", REVISED) > 100
