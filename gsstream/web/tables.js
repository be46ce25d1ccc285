// What the page says in words and numbers.

import { SYMBOLS, burstRateUnit, byId, count, element, number, prefixed, show, units } from "./text.js";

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

export function inputFault({ alerts, status }) {
  if (status.throughput !== 0) return null;
  return alerts?.no_input ? "no input" : alerts?.not_finite ? "the input is NaN" : null;
}

function mirrorState({ age, error }) {
  const text = typeof age === "number" ? `twin ${age.toFixed(age < 10 ? 1 : 0)} s old` : "no twin yet";
  return marked(`mirroring: ${text}${error ? `; refused: ${error}` : ""}`, error);
}

function suppressorState({ recent_acted_share: acted, recent_removed_share: removed }) {
  return `acting on ${number(100 * acted)} % of the time, removing ${number(100 * removed)} % of the power`;
}

function state(block) {
  const { problem, status } = block;
  if (problem) return marked(problem, !["starting", "ended"].includes(problem));
  if (inputFault(block)) return marked(inputFault(block), true);
  if (status.mirror && status.throughput) return mirrorState(status.mirror);
  if (status.type === "suppressor" && status.throughput) return block.params?.enabled ? suppressorState(status) : "off";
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

function measuredCells({ rate, bursts, mains, periods, background_dbfs, total_dbfs, vd_db }, { offset, unit: levelUnit }) {
  const fixed = (value, unit, decimals = 1) => (value == null ? "–" : `${value.toFixed(decimals)} ${unit}`);
  const length = (value) => (rate ? prefixed(Number(value.toPrecision(3)), "s") : `${number(value)} samples`);
  const [scale, unit] = rate ? [1, "a second"] : burstRateUnit(rate);
  // A block of an earlier release sends only the mains.
  const cycles = (periods?.length ? periods : mains ? [mains] : []).map(({ frequency, depth_db }) =>
    `${fixed(frequency, "Hz", frequency < 10 ? 3 : 2)}, ${fixed(depth_db, "dB")} deep`);
  return [
    ...[background_dbfs, total_dbfs].map((level) => fixed(level == null ? null : level + offset, levelUnit)),
    fixed(vd_db, "dB", 2),
    bursts ? `${number(bursts.rate * scale)} ${unit}` : "–",
    bursts?.duration ? length(bursts.duration) : "–",
    bursts ? `${number(100 * bursts.share)} %` : "–",
    cycles.join("; ") || (rate ? "none" : "–"),
  ];
}

export function showMeasurements(blocks) {
  const headings = ["measured by", "background", "total", "Vd", "bursts", "duration", "share of time", "repeats at"];
  fillTable("measurements", headings, blocks.flatMap(({ name, channels, calibrated }) => channels.map((measured, place) => {
    const band = measured.band && `${measured.band.map(count).join(" to ")} Hz`;
    const label = [name, channels.length > 1 && `channel ${place}`, band].filter(Boolean).join(", ");
    return [label, ...measuredCells(measured, units(calibrated))];
  })));
}

function showAlarms(alarms, total) {
  show(byId("alarms-note"), total ? `${count(total)} in all` : "none so far");
  show(byId("alarms"), ...alarms.slice(-ALARMS_LISTED).reverse().map(({ index, time }) => {
    const when = time ? new Date(time * 1000).toLocaleString("sv-SE") : "earlier";
    return element("li", {}, `${when}: change${index === null ? "" : ` near sample ${count(index)}`}`);
  }));
}

// `uncoded` are the warnings of a block that states no alerts.
export function showAlerts(blocks, uncoded) {
  const coded = blocks.flatMap(({ name, alerts }) =>
    Object.entries(alerts ?? {}).map(([code, text]) => `${name}: ${text} (${code})`));
  const texts = [...coded, ...uncoded];
  show(byId("warnings"), ...texts.map((text) => element("li", {}, text)));
  show(byId("warnings-link"), `${texts.length} alert${texts.length > 1 ? "s" : ""}`);
  byId("warnings-link").hidden = !texts.length;
}

export function showEstimate({ estimate, history }, status) {
  const headings = ["parameter", "estimate", "95 % interval", ...(estimate?.truth ? ["true"] : [])];
  const note = estimate && `method ${estimate.method}, at sample ${count(estimate.index)}`;
  show(byId("estimate-note"), note ?? "waiting for the first one");
  fillTable("estimate", headings, estimate ? parameterRows(estimate) : []);
  const facts = Object.values(estimate?.facts ?? {});
  show(byId("facts"), ...facts.map((text) => element("li", {}, text)));
  show(byId("facts-note"), facts.length ? "" : "nothing to note");
  showAlarms(history.alarms, status.alarms);
}
