// What every plot is made of.

export const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
const fields = (...names) => Object.fromEntries(names.map((name) => [name, { field: name }]));
export const orGap = (value) => value ?? NaN;

export function figure(target, xLabel, yLabel, options = {}) {
  const plot = Bokeh.Plotting.figure({
    sizing_mode: "stretch_both", tools: [], toolbar_location: null, outline_line_color: null,
    x_range: new Bokeh.Range1d({ start: 1, end: 10 }),
    y_range: new Bokeh.Range1d({ start: 1, end: 10 }),
    x_axis_label: xLabel, y_axis_label: yLabel, min_border_right: 22, min_border_top: 8, ...options,
  });
  plot.context_menu = null;
  target.inert = true; // A plot has no tools, so it is no stop for the Tab key.
  for (const axis of [...plot.below, ...plot.left]) {
    axis.setv({
      axis_label_text_font_style: "normal", axis_label_text_font_size: "11px",
      axis_label_text_color: colour("muted"), major_label_text_color: colour("muted"),
      axis_line_color: colour("rule"), major_tick_line_color: colour("rule"),
      minor_tick_line_color: null,
    });
    axis.ticker.desired_num_ticks = 4;
  }
  // The glyphs are added before this runs.
  queueMicrotask(() => Bokeh.Plotting.show(plot, target));
  return plot;
}

export function layer(plot, glyph, names, style) {
  const source = new Bokeh.ColumnDataSource({
    data: Object.fromEntries(names.map((name) => [name, []])),
  });
  plot[glyph]({ ...fields(...names), ...style, source });
  return source;
}

export const line = (plot, style) => layer(plot, "line", ["x", "y"], { line_width: 2, ...style });
export const setRange = (range, start, end) => range.setv({ start, end });
