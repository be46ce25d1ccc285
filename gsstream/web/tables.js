// What the page says in words and numbers.

import { SYMBOLS, burstRateUnit, byId, count, element, number, prefixed, show } from "./text.js";

const Z_95 = 1.96;
const ALARMS_LISTED = 4;
const FAULTS = { gaps: "gaps", lost: "lost", clipped: "clipped", bad_messages: "bad messages" };

function fillTable(id, headings, rows) {
  const row = (tag, cells) => element("tr", {}, ...cells.map((content, place) => {
    const cell = element(tag, {}, content);
    cell.dataset.heading = headings[place]; // A narrow page shows it in the cell.
    return cell;
  }));
  show(byId(id), row("th", headings), ...rows.map((cells) => row("td", cells)));
}

const marked = (text, isFault) => (isFault ? element("span", { className: "fault" }, text) : text);

function state({ problem, status }) {
  if (problem) return marked(problem, !["starting", "ended"].includes(problem));
  // A block that keeps up waits between buffers too, which is no news.
  return status.waiting && !status.throughput ? `waiting for ${status.waiting}` : String(status.state);
}

export function showBlocks(blocks) {
  const headings = ["block", "type", "state", "stated rate", "actual rate", "samples"];
  fillTable("blocks", [...headings, ...Object.values(FAULTS)], blocks.map((block) => [
    block.name,
    String(block.status.type ?? "–"),
    state(block),
    prefixed(block.status.rate, "S/s"),
    prefixed(block.problem ? null : block.status.throughput, "S/s"),
    count(block.status.samples),
    ...Object.keys(FAULTS).map((key) => marked(count(block.status[key]), block.status[key])),
  ]));
}

function parameterRows({ model, stderr, truth, order }) {
  const row = (label, pick) => {
    const [value, error] = [pick(model), pick(stderr)];
    const interval = error ? `± ${number(Z_95 * error, 2)}` : "";
    const known = truth ? [number(pick(truth), 4)] : [];
    return [label, ...(value == null ? ["not known", ""] : [number(value, 4), interval]), ...known];
  };
  const lags = Array.from({ length: Math.max((order ?? 1) - 1, 0) }, (_, place) => place + 1);
  return [
    ...[...SYMBOLS].map(([name, symbol]) => row(`${symbol} (${name})`, (part) => part[name])),
    ["order", String(order ?? "not known"), "", ...(truth ? [count(truth.correlation?.length)] : [])],
    ...lags.map((lag) => row(`R[${lag}]`, (part) => part.correlation?.[lag])),
  ];
}

function showBursts(bursts, rate) {
  const [scale, unit] = burstRateUnit(rate);
  const length = (samples) => {
    if (samples == null) return "–";
    return rate ? prefixed(Number((samples / rate).toPrecision(3)), "s") : `${number(samples)} samples`;
  };
  const tile = (name, text) => element("div", {}, element("dt", {}, name), element("dd", {}, text));
  show(byId("bursts-note"), bursts ? `runs of |x| above ${number(bursts.threshold)}` : "");
  show(
    byId("bursts"),
    tile(`bursts ${unit}`, number(bursts && bursts.rate * scale)),
    tile("mean length (ICL)", length(bursts?.mean_icl)),
    tile("mean gap (CIL)", length(bursts?.mean_cil)),
  );
}

function showAlarms(alarms, total) {
  show(byId("alarms-note"), total ? `${count(total)} in all` : "none so far");
  show(byId("alarms"), ...alarms.slice(-ALARMS_LISTED).reverse().map(({ index, time }) => {
    const when = time ? new Date(time * 1000).toLocaleString("sv-SE") : "earlier";
    return element("li", {}, `${when}: change near sample ${count(index)}`);
  }));
}

function showWarnings(warnings) {
  show(byId("warnings"), ...warnings.map((text) => element("li", {}, text)));
  show(byId("warnings-note"), warnings.length ? "" : "none");
  show(byId("warnings-link"), `${warnings.length} warning${warnings.length > 1 ? "s" : ""}`);
  byId("warnings-link").hidden = !warnings.length;
}

export function showEstimate({ estimate, history }, status) {
  const headings = ["parameter", "estimate", "95 % interval", ...(estimate?.truth ? ["true"] : [])];
  const note = estimate && `method ${estimate.method}, at sample ${count(estimate.index)}`;
  show(byId("estimate-note"), note ?? "waiting for the first one");
  fillTable("estimate", headings, estimate ? parameterRows(estimate) : []);
  showWarnings(estimate?.warnings ?? []);
  showBursts(estimate?.bursts, estimate?.rate);
  showAlarms(history.alarms, status.alarms);
}
