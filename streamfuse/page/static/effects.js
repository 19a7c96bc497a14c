// The charts of a sensor's calibration: against its reference, and each effect with its band.
"use strict";

function comparisonCharts(unit, index) {
  const { name } = unit.sensors[index];
  const series = () => [dots(name, sensorColour(index), 4)];
  const options = { height: 240, view: {}, x: "reference" };
  // Before the first refit a reading may be in other units, and would flatten the chart.
  const nearReference = (plot, least, most) => {
    const [min, max] = [plot.data[0][0], plot.data[0].at(-1)];
    const room = (max - min) / 2;
    return padded(plot, Math.max(least, min - room), Math.min(most, max + room));
  };
  const before = new Plot(series(), options);
  const equal = { ...line("equal to the reference", "ink", 1), pxAlign: 0 };
  const after = new Plot([...series(), equal], { ...options, y: { range: nearReference } });
  const [counted, differs] = [element("p.note"), element("p.note")];

  const update = (unit) => {
    const { reference, raw, corrected } = unit.sensors[index].compared;
    const extent = padded(null, reference[0], reference.at(-1));
    before.show([reference, raw], extent);
    after.show([reference, corrected, reference], extent);
    const typical = median(corrected.map((value, i) => Math.abs(value - reference[i])));
    fill(counted, `Raw means in ${count(reference.length, "window")} in which both read.`);
    fill(differs, `The same windows. Half lie within ${number(typical)} of the reference.`);
  };
  const section = (when, note, plot) =>
    element("section", element("h2", `${name} against the reference, ${when}`), note, plot.box);
  const box = element(
    "div.row",
    section("before correction", counted, before),
    section("after correction", differs, after),
  );
  return { box, plots: [before, after], update };
}

const effectTitle = ({ on, covariate }) =>
  on === "bend" ? "Bend of the response" : `${on === "gain" ? "Gain" : "Offset"} by ${covariate}`;

function effectNote({ on, coefficient, coefficient_std, curved }) {
  if (on === "bend") return "The reading less that of a straight response";
  const half = Z95 * coefficient_std;
  const size = Math.max(Math.abs(coefficient), half);
  const write = (value) => (on === "gain" ? share : number)(value, half / 10, size);
  const slope = `${coefficient > 0 ? "+" : ""}${write(coefficient)} ± ${write(half)} per unit`;
  return curved ? `Curved, and on average ${slope}` : slope;
}

function effectChart(unit, index, place) {
  const first = unit.sensors[index].effects[place];
  const plot = new Plot([...edges(), line("effect", sensorColour(index))], {
    height: 180,
    band: true,
    x: first.covariate ?? "raw reading",
    small: true,
    format: first.on === "gain" ? asShare : number,
  });
  const note = element("p.note");
  const update = (unit) => {
    const effect = unit.sensors[index].effects[place];
    const { inputs, means, stds, on } = effect;
    const shown = on === "gain" ? Math.expm1 : (value) => value;
    const edge = (sign) => means.map((mean, i) => shown(mean + sign * Z95 * stds[i]));
    plot.show([inputs, edge(-1), edge(1), edge(0)], [inputs[0], inputs.at(-1)]);
    fill(note, effectNote(effect));
  };
  update(unit);
  return { box: element("div", element("h3", effectTitle(first)), note, plot.box), plot, update };
}

/** Effects that are not clear are drawn only when the reader asks for them. */
function effectCharts(unit, index) {
  const { name, effects } = unit.sensors[index];
  const places = (clear) => [...effects.keys()].filter((i) => effects[i].clear === clear);
  const [charts, plots] = [[], []];
  const grid = (clear) => {
    const made = places(clear).map((place) => effectChart(unit, index, place));
    charts.push(...made);
    plots.push(...made.map(({ plot }) => plot));
    return element(
      "div.grid",
      made.map(({ box }) => box),
    );
  };
  const unclear = places(false).length;
  const summary = element("summary", `${count(unclear, "effect")} that cannot be told from none`);
  const others = element("details", summary);
  others.addEventListener("toggle", () => others.append(grid(false)), { once: true });
  const note = element(
    "p.note",
    "Each has its 95% band, over the range that was compared. A covariate's effect is 0 at its " +
      "mean. Offsets are in the sensor's own units.",
  );
  const title = element("h2", `Effects on ${name}`);
  const box = element("section.effects", title, note, grid(true), unclear > 0 && others);
  const update = (latest) => {
    unit = latest;
    charts.forEach((chart) => chart.update(unit));
  };
  return { box, plots, update };
}
