// The waveform and the estimates. Each function makes a plot, and returns one that redraws it.

import { colour, figure, layer, line, orGap, setRange } from "./figures.js";
import { burstRateUnit, byId, element, number, show } from "./text.js";

export const MEASURED_SERIES = {
  background_dbfs: ["Background level", "dBFS"],
  total_dbfs: ["Total level", "dBFS"],
  vd_db: ["Vd, voltage deviation", "dB"],
  burst_rate: ["Burst rate", "bursts"],
  occupancy: ["Occupancy", "% of the time"],
};
export const GS_SERIES = {
  alpha: ["α, tail index", "no unit"],
  gamma_g: ["γg, background scale", "sample units"],
  gamma_s: ["γs, impulse scale", "sample units"],
  rho: ["ρ, Gaussian weight", "no unit"],
  correlation_1: ["R[1], correlation at lag 1", "no unit"],
};
const CLOCK_FORMATS = {
  milliseconds: "%H:%M:%S.%1N", seconds: "%H:%M:%S", minsec: "%H:%M:%S", minutes: "%H:%M",
  hourmin: "%H:%M", hours: "%a %H:%M", days: "%d %b", months: "%b %Y",
};

export function waveformChart() {
  const plot = figure(byId("waveform"), "time before the newest sample (s)", "sample units");
  const bars = layer(plot, "quad", ["left", "right", "bottom", "top"], {
    fill_color: colour("measured"), line_color: colour("measured"),
  });
  return (envelope, rate) => {
    const { index = [], low = [], high = [], width = 1 } = envelope ?? {};
    const end = (index.at(-1) ?? 0) + width;
    const left = index.map((first) => (first - end) / (rate || 1));
    bars.data = { left, right: left.map((x) => x + width / (rate || 1)), bottom: low, top: high };
    const [least, most] = index.length ? [Math.min(...low), Math.max(...high)] : [-1, 1];
    const margin = (most - least) * 0.05 || Math.abs(most) || 1;
    setRange(plot.x_range, left[0] ?? -1, 0);
    setRange(plot.y_range, least - margin, most + margin);
    plot.below[0].axis_label = `time before the newest sample (${rate ? "s" : "samples"})`;
    plot.left[0].axis_label = `${envelope?.complex ? "I and Q" : "amplitude"} (sample units)`;
  };
}

export function exceedanceChart() {
  const plot = figure(
    byId("exceedance"), "amplitude |x| (sample units)", "share of samples above",
    { x_axis_type: "log", y_axis_type: "log" },
  );
  plot.below[0].formatter.min_exponent = 4;
  const measured = line(plot, { line_color: colour("measured") });
  const model = line(plot, { line_color: colour("model"), line_dash: [6, 4] });
  return (curves, halfLife) => {
    const { x, y } = (measured.data = curves?.measured ?? { x: [], y: [] });
    model.data = curves?.model ?? { x: [], y: [] };
    if (!x.length) return;
    // What has faded to less than half a sample would look like a tail that the model misses.
    const floor = Math.max(y.at(-1), halfLife ? Math.min(Math.LN2 / halfLife / 2, 1e-3) : 0);
    setRange(plot.x_range, x[0], 1.5 * (x.findLast((_, place) => y[place] >= floor) ?? x[0]));
    setRange(plot.y_range, Math.min(floor / 2, 0.01), 1.5);
  };
}

const milliseconds = (seconds) => seconds * 1000;

// The outline of the band, with NaN between the stretches where it is known.
function bandOutline(times, readings) {
  const stretches = [[]];
  readings.forEach(([, low, high], place) => {
    if (low === null) stretches.push([]);
    else stretches.at(-1).push([times[place], low, high]);
  });
  const corners = stretches.filter((stretch) => stretch.length).flatMap((stretch) => [
    ...stretch.map(([time, low]) => [time, low]),
    ...stretch.map(([time, , high]) => [time, high]).reverse(),
    [NaN, NaN],
  ]);
  return { x: corners.map(([x]) => x), y: corners.map(([, y]) => y) };
}

// The very wide intervals of a first estimate would flatten all the rest.
function valueRange(readings) {
  const known = readings.filter(([, low]) => low !== null);
  const values = readings.flatMap(([value, , , truth]) => [value, truth]).filter((v) => v !== null);
  if (!values.length) return [0, 1];
  const middles = known.map(([, low, high]) => (low + high) / 2);
  const widths = known.map(([, low, high]) => high - low).sort((a, b) => a - b);
  const [least, most] = [Math.min(...values, ...middles), Math.max(...values, ...middles)];
  const usual = widths[widths.length >> 1] ?? 0;
  const margin = Math.max(0.6 * usual, 0.08 * (most - least), 0.02 * Math.abs(most)) || 1;
  return [Math.max(least - margin, least < 0 ? -Infinity : -margin / 10), most + margin];
}

function historyChart(parent, name, [title, unit]) {
  const [target, now] = [element("div", { className: "plot" }), element("b")];
  parent.append(element("div", { id: `history-${name}` }, element("h3", {}, `${title}: `, now), target));
  const plot = figure(target, null, unit, { x_axis_type: "datetime", min_border_left: 58 });
  plot.below[0].formatter.setv({ ...CLOCK_FORMATS, strip_leading_zeros: false, boundary_scaling: false });
  plot.below[0].ticker.desired_num_ticks = 3;
  const band = layer(plot, "patch", ["x", "y"], { color: colour("interval") });
  const alarms = layer(plot, "segment", ["x0", "x1", "y0", "y1"], { line_color: colour("alarm") });
  const estimates = line(plot, { line_color: colour("measured") });
  const newest = layer(plot, "scatter", ["x", "y"], { color: colour("measured"), size: 5 });
  const truth = layer(plot, "step", ["x", "y"], {
    line_color: colour("truth"), line_width: 1.5, line_dash: [5, 4], mode: "after",
  });
  return (history, rate, levels, words = {}) => {
    const { offset, unit: shownUnit } = unit === "dBFS" ? levels : { offset: 0, unit };
    const [scale, perUnit] = name === "burst_rate" ? burstRateUnit(rate) : [name === "occupancy" ? 100 : 1, shownUnit];
    const readings = history.series[name].map((row) => row.map((v) => (v === null ? v : v * scale + offset)));
    const x = history.time.map(milliseconds);
    const y = readings.map(([value]) => orGap(value));
    band.data = bandOutline(x, readings);
    estimates.data = { x, y };
    newest.data = { x: x.slice(-1), y: y.slice(-1) };
    truth.data = { x, y: readings.map((reading) => orGap(reading[3])) };
    const [bottom, top] = valueRange(readings);
    const marks = history.alarms.filter(({ time }) => time).map(({ time }) => milliseconds(time));
    alarms.data = { x0: marks, x1: marks, y0: marks.map(() => bottom), y1: marks.map(() => top) };
    const end = x.at(-1) ?? Date.now();
    const length = Math.max(end - (x[0] ?? end), 15_000);
    setRange(plot.x_range, end - length, end + 0.02 * length);
    setRange(plot.y_range, bottom, top);
    plot.left[0].axis_label = perUnit;
    show(now, words[name] ?? (Number.isFinite(y.at(-1)) ? number(y.at(-1)) : "not determined"));
  };
}

export function historyCharts(id, series) {
  const charts = Object.entries(series).map(([name, labels]) => historyChart(byId(id), name, labels));
  return (...shown) => charts.forEach((redraw) => redraw(...shown));
}
