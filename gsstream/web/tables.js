// What the page says in words and numbers.

import { ageText, burstLength, burstRate, cycles, level } from "./overview.js";
import { SYMBOLS, byId, count, duration, element, fixed, number, percent, prefixed, show, utc } from "./text.js";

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

function mirrorState({ age, error }) {
  const text = typeof age === "number" ? `twin ${duration(age)} old` : "no twin yet";
  return marked(`mirroring: ${text}${error ? `; refused: ${error}` : ""}`, error);
}

function state({ problem, health, status, params, status_age: silence, figures_age: age }) {
  if (problem && silence !== null) return marked(`${problem}; last heard ${duration(silence)} ago`, health.level === "stopped");
  if (problem || health.level === "stopped") return marked(health.text, health.level === "stopped");
  if (status.mirror && status.throughput) return mirrorState(status.mirror);
  if (ageText(age)) return marked(`figures ${ageText(age)}`, health.level !== "live");
  return status.type === "suppressor" && !params.enabled ? "off" : String(status.state);
}

// A block counts only the samples that it clips itself; a monitor's alert is about its input.
const faultCell = ({ status, alerts }, key) =>
  (key === "clipped" && alerts?.clipped ? marked("at its input", true) : marked(count(status[key]), status[key]));

export function showBlocks(blocks) {
  const headings = ["block", "type", "state", "stated rate", "actual rate", "samples"];
  fillTable("blocks", [...headings, ...Object.values(FAULTS)], blocks.map((block) => [
    block.name,
    String(block.status.type ?? "–"),
    state(block),
    prefixed(block.status.rate, "S/s"),
    prefixed(block.problem ? null : block.status.throughput, "S/s"),
    count(block.status.samples),
    ...Object.keys(FAULTS).map((key) => faultCell(block, key)),
  ]));
}

function parameterRows({ model, stderr, truth, order }, words) {
  const row = (label, name, pick) => {
    const [value, error] = [pick(model), pick(stderr)];
    const interval = error ? `± ${number(Z_95 * error, 2)}` : "";
    const known = truth ? [number(pick(truth), 4)] : [];
    return [label, ...(words[name] ? [words[name], ""] : [number(value, 4), interval]), ...known];
  };
  const lags = Array.from({ length: Math.max((order ?? 1) - 1, 0) }, (_, place) => place + 1);
  return [
    ...[...SYMBOLS].map(([name, symbol]) => row(`${symbol} (${name})`, name, (part) => part[name])),
    ["order", String(order ?? "not determined"), "", ...(truth ? [count(truth.correlation?.length)] : [])],
    ...lags.map((lag) => row(`R[${lag}]`, `correlation_${lag}`, (part) => part.correlation?.[lag])),
  ];
}

function measuredCells(measured, calibrated) {
  const share = (value) => (value == null ? "–" : percent(value));
  return [
    level(measured.background_dbfs, calibrated),
    level(measured.total_dbfs, calibrated),
    fixed(measured.vd_db, "dB", 2),
    burstRate(measured),
    burstLength(measured),
    share(measured.bursts?.share),
    share(measured.occupancy),
    cycles(measured).join("; ") || (measured.rate && measured.bursts ? "none" : "–"),
  ];
}

// The overview has the figures of one channel, so the table is for comparing several.
export function showMeasurements(blocks) {
  const headings = ["measured by", "background", "total", "Vd", "bursts", "duration", "share of time", "occupancy", "repeats at"];
  const rows = blocks.flatMap(({ name, channels, calibrated, figures_age: age }) => channels.map((measured, place) => {
    const band = measured.band && `${measured.band.map(count).join(" to ")} Hz`;
    const label = [name, channels.length > 1 && `channel ${place}`, band, ageText(age)].filter(Boolean).join(", ");
    return [label, ...measuredCells(measured, calibrated)];
  }));
  fillTable("measurements", headings, rows);
  byId("measurements").parentElement.hidden = rows.length < 2;
}

const showList = (id, texts) => show(byId(id), ...texts.map((text) => element("li", {}, text)));

export function showAlarms(alarms, total) {
  show(byId("alarms-note"), total ? `${count(total)} counted by this monitor` : alarms.length ? "stored earlier" : "none so far");
  showList("alarms", alarms.slice(-ALARMS_LISTED).reverse().map(({ index, time, utc: stated }) =>
    `${time ? utc(stated ?? time) : "earlier"}: change${index === null ? "" : ` near sample ${count(index)}`}`));
}

// `uncoded` are the alerts of a block that states no codes.
export function showAlerts(blocks, uncoded) {
  const coded = blocks.flatMap(({ name, alerts }) =>
    Object.entries(alerts ?? {}).map(([code, text]) => `${name}: ${text} (${code})`));
  showList("warnings", [...coded, ...uncoded]);
}

export function showNotes(notes) {
  showList("facts", notes);
  show(byId("facts-note"), notes.length ? "" : "none");
}

export function showEstimate(estimate, { is_gs: isGs, words, gs_notes: notes }) {
  const headings = ["parameter", "estimate", "95 % interval", ...(estimate.truth ? ["true"] : [])];
  const method = `method ${estimate.method}, at sample ${count(estimate.index)}`;
  show(byId("estimate-note"), isGs ? method : "the noise is not GS, so these parameters have no true values");
  fillTable("estimate", headings, parameterRows(estimate, words));
  showList("gs-notes", notes);
}
