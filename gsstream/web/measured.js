// The plots of measurements. Each function makes one, and returns the function that redraws it.

import { colour, figure, layer, line, orGap, setRange } from "./figures.js";
import { byId, show } from "./text.js";

const LEAST_RANGE_DB = 20;
const MOST_RANGE_DB = 90; // so that a stop band does not flatten the rest
const WATERFALL_SHARES = [0.02, 0.998]; // of its cells lie under the darkest and lightest colour
const VIRIDIS = Bokeh.Palettes.Viridis.Viridis256;
const { Float32NDArray } = Bokeh.require("core/util/ndarray");
const NOTHING = { x: [], y: [] };

// Hertz in one unit of the axis, and the axis's label.
function frequencyUnit(rate, highest) {
  if (!rate) return [1, "frequency (cycles a sample)"];
  const [size, prefix] = highest >= 2e6 ? [1e6, "M"] : highest >= 2e3 ? [1e3, "k"] : [1, ""];
  return [size, `frequency (${prefix}Hz)`];
}

function fitLevels(range, levels) {
  const known = levels.filter(Number.isFinite);
  if (!known.length) return;
  const most = Math.max(...known);
  const least = Math.max(Math.min(...known), most - MOST_RANGE_DB);
  const margin = Math.max((LEAST_RANGE_DB - (most - least)) / 2, 2);
  setRange(range, least - margin, most + margin);
}

const solid = (plot, name) => line(plot, { line_color: colour(name) });
const dotted = (plot, name) => line(plot, { line_color: colour(name), line_dash: [2, 3] });

export function spectrumChart() {
  const plot = figure(byId("spectrum"), "frequency", "dBFS/Hz");
  const sources = [solid, dotted].map((draw) => [draw(plot, "measured"), draw(plot, "model")]);
  const busy = layer(plot, "vstrip", ["x0", "x1"], { color: colour("busy"), fill_alpha: 0.2, line_alpha: 0 });
  return (measured, beside, { offset, unit, density }) => {
    const frequencies = measured.spectrum?.frequency ?? [0, 1];
    const [size, label] = frequencyUnit(measured.rate, Math.max(...frequencies.map(Math.abs)));
    [measured, beside].forEach((shown, place) => {
      const spectrum = !shown?.rate === !measured.rate && shown?.spectrum;
      ["background", "bursts"].forEach((part, row) => {
        sources[place][row].data = spectrum
          ? { x: spectrum.frequency.map((f) => f / size), y: spectrum[part].map((level) => orGap(level) + offset) }
          : NOTHING;
      });
    });
    const bands = measured.busy_bands;
    busy.data = { x0: bands.map(({ low }) => low / size), x1: bands.map(({ high }) => high / size) };
    byId("busy-key").hidden = !bands.length;
    setRange(plot.x_range, frequencies[0] / size, frequencies.at(-1) / size);
    fitLevels(plot.y_range, sources.flat().flatMap(({ data }) => data.y));
    plot.below[0].axis_label = label;
    plot.left[0].axis_label = measured.rate ? density : `${unit} for each cycle a sample`;
  };
}

export function apdChart() {
  const plot = figure(byId("apd"), "level (dBFS)", "share of time above", { y_axis_type: "log" });
  const sources = [solid(plot, "measured"), dotted(plot, "measured")];
  return (measured, beside, { offset, unit }) => {
    const shown = [measured, beside];
    plot.below[0].axis_label = `level (${unit})`;
    sources.forEach((source, place) => {
      const apd = shown[place]?.apd;
      source.data = apd ? { x: apd.level_dbfs.map((level) => orGap(level) + offset), y: apd.share } : NOTHING;
    });
    const { x, y } = sources[0].data;
    fitLevels(plot.x_range, sources.flatMap(({ data }) => data.x));
    setRange(plot.y_range, (y.findLast((_, place) => Number.isFinite(x[place])) ?? 0.01) / 2, 1.5);
  };
}

export function waterfallChart() {
  const plot = figure(byId("waterfall"), "frequency", "time (s)");
  const mapper = new Bokeh.LinearColorMapper({ palette: VIRIDIS, nan_color: "white", low: 0, high: 1 });
  const image = layer(plot, "image", ["image", "x", "y", "dw", "dh"], { color_mapper: mapper });
  let drawn = null;
  return (waterfall, rate, { offset, density }) => {
    if (!waterfall) return show(byId("waterfall-note"), "waiting for samples");
    if (waterfall.levels === drawn) return;
    const { bins, rows, floor_db: floor, step_db: step, lowest, spacing, row_length: length } = waterfall;
    const codes = Uint8Array.from(atob((drawn = waterfall.levels)), (letter) => letter.charCodeAt(0));
    const filled = codes.length / bins;
    const levels = new Float32NDArray(Array.from(codes, (code) => (code ? floor + step * code : NaN)), [filled, bins]);
    const ordered = codes.filter(Boolean).sort();
    const [low, high] = WATERFALL_SHARES.map((share) => floor + step * ordered[Math.floor(share * ordered.length)]);
    mapper.setv({ low, high: Math.max(high, low + LEAST_RANGE_DB) });
    const highest = lowest + (bins - 1) * spacing;
    const [size, label] = frequencyUnit(rate, Math.max(highest, -lowest));
    image.data = {
      image: [levels], x: [(lowest - spacing / 2) / size], dw: [(bins * spacing) / size],
      y: [-filled * length], dh: [filled * length],
    };
    setRange(plot.x_range, lowest / size, highest / size);
    setRange(plot.y_range, -rows * length, 0);
    plot.below[0].axis_label = label;
    plot.left[0].axis_label = `time (${rate ? "s" : "samples"})`;
    const unit = rate ? density : "dB";
    show(byId("waterfall-note"), `from ${Math.round(low + offset)} (dark) to ${Math.round(mapper.high + offset)} ${unit}`);
  };
}
