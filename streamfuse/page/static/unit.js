// One unit: its health, its latest estimate, its sensors, its charts and its events.
"use strict";

function estimateSummary({ estimate, window, health }, live) {
  const title = element("h2", live ? "Latest estimate" : "Last estimate");
  if (!estimate) return [title, element("p.note", "None yet: it comes when a window closes.")];
  const { mean, lower, upper, std, correction_std, time, status } = estimate;
  const half = (upper - lower) / 2;
  const age = health?.now - time - window;
  const ago = live && age >= 60 ? `, ${duration(age)} ago` : "";
  return [
    title,
    element(
      "p.value",
      `${number(mean, half / 10)} `,
      element("span", `± ${number(half, half / 10)} (95%)`),
    ),
    element("p.note", `${moment(time)} UTC, ${status}${ago}`),
    element(
      "p.note",
      `Std ${number(std, std / 10)}, with ${number(correction_std, std / 10)} from the correction`,
    ),
  ];
}

function lossCell(sensor) {
  const { loss, std, extrapolated } = sensor;
  if (!wears(sensor)) return element("small", "does not wear");
  if (loss == null) return element("small", "not known yet");
  if (std == null) return share(loss, 1e-4);
  const [lost, error] = withError(loss, std);
  return [
    element("span", lost),
    element("small", error, extrapolated && " or more"),
    extrapolated && element("small.warn", "extrapolated"),
  ];
}

function forecastCell({ forecast }) {
  if (!forecast) return NONE;
  const [lost, error] = withError(forecast.loss, forecast.std);
  return [lost, element("small", error), element("small", `by ${day(forecast.time)}`)];
}

const signed = (fraction) => (fraction > 0 ? "+" : "") + share(fraction, Math.abs(fraction) / 10);

/** A value over the half-width of its interval. Without an error, it is written to `step`. */
function errorCell(value, std, step) {
  if (!std) return number(value, step);
  const half = Z95 * std;
  return [number(value, half / 10), element("small", `± ${number(half, half / 10)}`)];
}

/** A sensor may be paused and send nothing, so that only its health tells of the pause. */
function periodTable({ periods, pauses, health }) {
  const isPaused = (name) => pauses.some(({ sensor, end }) => sensor === name && end == null);
  const unseen = (health?.paused ?? []).filter((name) => !isPaused(name));
  const changes = periods.map((period, index) => ({
    ...period,
    end: periods.slice(index + 1).find(({ sensor }) => sensor === period.sensor)?.time,
  }));
  const rests = [...pauses, ...unseen.map((sensor) => ({ sensor }))];
  const all = [...changes, ...rests.map((pause) => ({ ...pause, kind: "paused" }))];
  if (!all.length) return [];
  const going = ({ sensor, kind }) =>
    kind !== "paused" && (isPaused(sensor) || unseen.includes(sensor)) ? "paused now" : "current";
  const row = ({ time, sensor, kind, size, end }) => [
    time == null ? NONE : minute(time),
    element("strong", sensor),
    [
      kind === "step" ? element("span.warn", "step, not logged") : kind,
      size && element("small", `gain about ${signed(size)}`),
    ],
    element("small", end == null ? going({ sensor, kind }) : `for ${duration(end - time)}`),
  ];
  all.sort((a, b) => (a.time ?? 1e300) - (b.time ?? 1e300));
  const headings = ["From (UTC)", "Sensor", "What", "Period"];
  return [element("h2", "Service and steps"), table(headings, all.map(row).reverse())];
}

const SURPRISING = 3; // standard errors between a check and what was expected of it

function checkTable({ checks }) {
  const row = ({ time, sensor, reference, value, reading, expected, std, curve, used }) => {
    // Before a first calibration the error is vast, and must not round the numbers away.
    const step = Math.min(std / 10 || Infinity, Math.abs(reading) / 1000 || Infinity);
    const write = (x) => number(x, step < Infinity ? step : undefined);
    const off = reading - expected;
    const errors = Math.abs(off) / std;
    const against = reference ? `${reference} read` : "standard of";
    return [
      moment(time), // exactly, as a withdrawal needs it
      [element("strong", sensor), element("small", `${against} ${Number(value.toPrecision(6))}`)],
      write(reading),
      write(expected),
      expected == null
        ? NONE
        : [
            element(errors > SURPRISING ? "strong.warn" : "span", off > 0 && "+", write(off)),
            Number.isFinite(errors) &&
              element("small", `${errors.toFixed(1)} × its std of ${number(std, std / 10)}`),
          ],
      [String(curve), !used && element("small", "left out")],
    ];
  };
  const headings = ["Time (UTC)", "Sensor", "Read", "Expected", "Difference", "Curve"];
  return table(headings, checks.map(row));
}

function sensorTable({ sensors, window, health }) {
  const newest = Math.max(...sensors.map(({ last }) => last?.time ?? -Infinity));
  const optional = [
    ["Forecast", "forecast", forecastCell],
    ["Offset", "offset", ({ offset, offset_std }) => errorCell(offset, offset_std)],
  ].filter(([, key]) => sensors.some((sensor) => sensor[key] != null));
  const row = (sensor, index) => {
    const { name, role, family, last, gain, gain_std, noise } = sensor;
    const swatch = element("span.swatch");
    swatch.style.color = `var(--${sensorColour(index)})`;
    swatch.classList.toggle("ring", role === "reference");
    const behind =
      newest - last?.time > window && `${duration(newest - last.time)} earlier`;
    const when = last && element("small", behind || moment(last.time));
    if (behind) when.title = moment(last.time);
    return [
      [
        swatch,
        element("strong", name),
        element("small", role, family && `, ${family}`),
        health?.paused.includes(name) && element("small.warn", "paused"),
      ],
      lossCell(sensor),
      ...optional.map(([, , cell]) => cell(sensor)),
      number(last?.exposure),
      number(noise),
      errorCell(gain, gain_std, Math.abs(gain) / 1e5),
      last
        ? [number(last.raw, noise / 10 || Math.abs(last.raw) / 1e5), when]
        : element("small", "none yet"),
    ];
  };
  const titles = optional.map(([title]) => title);
  return table(
    ["Sensor", "Loss", ...titles, "Exposure", "Noise", "Gain", "Last raw reading"],
    sensors.map(row),
  );
}

const kindOf = (kind) => element("strong", kind.replaceAll("_", " "));

function eventTable(events, about) {
  const row = (event) => [
    moment(event.time),
    kindOf(event.kind),
    [event.message, element("small", about(event))],
  ];
  return table(["Time (UTC)", "Kind", "Message"], events.map(row));
}

class UnitView {
  constructor(box, live) {
    Object.assign(this, { box, live, range: "whole", charts: [] });
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () =>
      this.charts.forEach(({ plots }) => plots.forEach(({ plot }) => plot.redraw(false))),
    );
  }

  message(title, text) {
    this.clear();
    fill(this.box, element("section.empty", element("h1", title), element("p", text)));
  }

  hide() {
    this.clear();
    fill(this.box);
  }

  show(title, unit) {
    const curves = unit.curves.map(({ family, changes }) => [family, changes.some(Boolean)]);
    const shape = JSON.stringify([
      title,
      curves,
      unit.sensors.map(({ compared }) => !compared),
      unit.sensors.map(({ effects }) => effects?.map((one) => [effectTitle(one), one.clear])),
      unit.timescales.length,
      !unit.whole.time.length,
      !unit.recent,
    ]);
    if (shape !== this.shape) this.build(title, unit);
    Object.assign(this, { shape, title, unit });
    for (const button of this.buttons)
      button.setAttribute("aria-pressed", button.value === this.range);
    fill(this.health, healthSummary(unit, this.live));
    fill(this.estimate, estimateSummary(unit, this.live));
    fill(this.periods, periodTable(unit));
    fill(this.checks, checkTable(unit));
    this.checks.parentNode.hidden = !unit.checks.length;
    fill(this.sensors, sensorTable(unit));
    const events = unit.events.length
      ? eventTable(unit.events, ({ sensor }) => sensor)
      : element("p.note", this.live ? "None since this process took the unit." : "None.");
    fill(this.events, element("h2", "Latest events"), events);
    this.charts.forEach((chart) => chart.update(unit));
  }

  clear() {
    this.charts.forEach(({ plots }) => plots.forEach((plot) => plot.destroy()));
    this.charts = [];
    this.shape = null;
  }

  build(title, unit) {
    this.clear();
    const view = { plots: [], zoom: title === this.title ? this.view.zoom : null };
    this.view = view;
    const range = () => this.range;
    const button = (value, label) => {
      const onclick = () => {
        [this.range, view.zoom] = [value, null];
        this.show(this.title, this.unit);
      };
      return Object.assign(element("button", label), { value, onclick });
    };
    const whole = button("whole", this.live ? "Since start" : "Whole record");
    this.buttons = unit.recent ? [whole, button("recent", "Latest windows")] : [];
    const drawn = unit.whole.time.length > 0;
    const signal = drawn ? [signalCharts(unit, range, view, this.live)] : [];
    const scales = drawn
      ? unit.timescales.map((scale, i) => timescaleChart(unit, i, range, view))
      : [];
    const curves = unit.curves.map((curve, i) => curveCharts(unit, i));
    const loops = unit.curves.flatMap(({ changes }, i) =>
      !this.live && changes.some(Boolean) ? [convergenceChart(unit, i)] : [],
    );
    const calibrations = unit.sensors.flatMap(({ compared, effects }, i) => [
      ...(compared ? [comparisonCharts(unit, i)] : []),
      ...(effects?.length ? [effectCharts(unit, i)] : []),
    ]);
    this.charts = [...signal, ...scales, ...calibrations, ...curves, ...loops];

    const boxes = (charts) => charts.map(({ box }) => box);
    const lacking = (heading, text) =>
      element("section", element("h2", heading), element("p.note", text));
    this.estimate = element("section.estimate");
    this.sensors = element("section.sensors");
    this.health = element("section.health");
    this.periods = element("section.periods");
    this.checks = element("div");
    this.events = element("section.events");
    const open = this.diagnostics?.open;
    this.diagnostics = element(
      "details.diagnostics",
      element("summary", "Diagnostics of the fit"),
      element("div.row", curves.map(({ ratios }) => ratios), boxes(loops)),
    );
    this.diagnostics.open = open;
    const hadFocus = this.box.contains(document.activeElement);
    this.box.replaceChildren(
      element(
        "div",
        element("div.heading", element("h1", title), this.buttons),
        this.health,
        element("div.row", this.estimate, this.sensors),
        drawn
          ? boxes(signal)
          : lacking(
              "Fused estimate",
              "No reading has come since this process took the unit, or since it went idle.",
            ),
        boxes(calibrations),
        boxes(curves),
        hasCurve(unit) &&
          !curves.length &&
          (unit.fitted || !unit.health?.calibrated) &&
          lacking(
            "Degradation curve",
            "Not known yet. Readings pass through uncorrected until the main has enough pairs.",
          ),
        element("div.row", boxes(scales)),
        element(
          "section.checks",
          element("h2", "Latest checks"),
          element("p.note", "What each sensor read, and what its curve had expected until then."),
          this.checks,
        ),
        this.periods,
        this.events,
        curves.length > 0 && this.diagnostics,
      ),
    );
    if (hadFocus) this.box.focus({ preventScroll: true });
  }
}
