// The first screen: whether all is well, and the few figures that an operator asks for.

import { burstRateUnit, byId, count, duration, element, fixed, number, percent, prefixed, show, units, utc } from "./text.js";

const WORST_FIRST = ["stopped", "alert", "idle", "live"];
const FRESH_SECONDS = 10; // Reports come each second by default, so more than this is worth saying.
const BANDS_LISTED = 3;

function showBadge(level, text) {
  byId("connection").className = `badge ${level}`;
  show(byId("connection"), text);
}

export function showDisconnected(seconds) {
  showBadge("stopped", `no connection for ${duration(seconds)}`);
  document.body.classList.add("disconnected");
}

// The badge is that of the worst block. `shown` is the one whose figures are on the page.
export function showHealth(blocks, shown, uncodedAlerts) {
  const rank = ({ health }) => WORST_FIRST.indexOf(health.level);
  const [worst] = [...blocks].sort((a, b) => rank(a) - rank(b));
  const { level, text } = worst?.health ?? { level: "idle", text: "no blocks" };
  if (level === "live" && uncodedAlerts.length) showBadge("alert", "alert");
  else showBadge(level, level !== "live" && blocks.length > 1 ? `${worst.name}: ${text}` : text);
  document.body.classList.remove("disconnected");
  document.body.classList.toggle("stale", shown?.health.level === "stopped" || Boolean(shown?.problem));
}

export function ageText(seconds) {
  return seconds >= FRESH_SECONDS ? `${duration(seconds)} old` : null;
}

export function burstRate({ rate, bursts }) {
  const [scale, unit] = rate ? [1, "a second"] : burstRateUnit(rate);
  return bursts ? `${number(bursts.rate * scale)} ${unit}` : "–";
}

export function burstLength({ rate, bursts }) {
  if (!bursts?.duration) return "–";
  return rate ? prefixed(Number(bursts.duration.toPrecision(3)), "s") : `${number(bursts.duration)} samples`;
}

export function cycles({ mains, periods }) {
  // A block of an earlier release sends only the mains.
  return (periods?.length ? periods : mains ? [mains] : []).map(({ frequency, depth_db }) =>
    `${fixed(frequency, "Hz", frequency < 10 ? 3 : 2)}, ${fixed(depth_db, "dB")} deep`);
}

export function level(dbfs, calibrated) {
  const { offset, unit } = units(calibrated);
  return fixed(dbfs == null ? null : dbfs + offset, unit);
}

function tile(name, title, figure, ...details) {
  const lines = details.filter(Boolean).map((text) => element("span", { className: "note" }, text));
  const properties = { className: "card tile", id: name ? `tile-${name}` : "" };
  return element("div", properties, element("h2", {}, title), element("b", {}, figure), ...lines);
}

function busyBand({ low, high, share }, rate) {
  const hertz = (value) => (value < 0 ? "−" : "") + prefixed(Math.abs(value), "Hz");
  const edges = rate ? `${hertz(low)} to ${hertz(high)}` : `${low.toFixed(3)} to ${high.toFixed(3)} of the rate`;
  return `${percent(share)} at ${edges}`;
}

function measuredTiles(measured, { calibrated, alerts }) {
  const { background_dbfs: background, bursts, occupancy, rate } = measured;
  const unknown = alerts?.too_busy && occupancy ? "too busy" : "not known";
  return [
    background == null
      ? tile("level", "Background", unknown)
      : tile("level", "Background", level(background, calibrated),
        `total ${level(measured.total_dbfs, calibrated)}`, `Vd ${fixed(measured.vd_db, "dB", 2)}`),
    tile("bursts", "Bursts", bursts ? (bursts.rate ? burstRate(measured) : "none") : unknown,
      bursts?.duration && `${burstLength(measured)} long, ${percent(bursts.share)} of the time`,
      ...cycles(measured).map((cycle) => `repeats at ${cycle}`)),
    tile("occupancy", "Occupancy", occupancy == null ? "not measured" : percent(occupancy),
      occupancy === 0 && "no signals",
      ...measured.busy_bands.slice(0, BANDS_LISTED).map((band) => busyBand(band, rate))),
  ];
}

function alarmTile(alarms, title, now) {
  const latest = alarms.at(-1);
  if (!latest) return tile("alarm", title, "none");
  if (!latest.time) return tile("alarm", title, "earlier", "its time is not known");
  return tile("alarm", title, `${duration(now - latest.time)} ago`, "the noise changed", utc(latest.utc ?? latest.time));
}

function twinTile(score, title) {
  if (!score) return null;
  return tile("twin", title, fixed(score.receiver_error_db.mean, "dB"),
    `on average; chance alone gives ${fixed(score.chance_error_db.mean, "dB")}`);
}

// What an injector or a suppressor achieves.
function blockTile({ name, status, params }) {
  const isOff = params.enabled === false;
  if (status.type === "injector" && (isOff || typeof status.background_snr_db === "number")) {
    const total = typeof status.total_snr_db === "number" && `${fixed(status.total_snr_db, "dB")} with the bursts`;
    return tile("", `SNR of ${name}`, ...(isOff ? ["noise off"] : [fixed(status.background_snr_db, "dB"), total]));
  }
  if (status.type === "suppressor" && status.samples && typeof status.recent_acted_share === "number") {
    const acted = `acting on ${percent(status.recent_acted_share)} of the time`;
    return tile("", `Power that ${name} removes`, ...(isOff ? ["off"] : [percent(status.recent_removed_share), acted]));
  }
  return null;
}

function flowTile({ name, status, problem }) {
  if (typeof status.throughput !== "number") return null;
  return tile("flow", `Through ${name}`, prefixed(problem ? null : status.throughput, "S/s"),
    `${count(status.samples)} samples`, `${count(status.lost)} lost, ${count(status.clipped)} clipped`);
}

export function showOverview({ blocks, estimator, view, channel, now }) {
  const measured = estimator?.channels[channel];
  const hasSeveral = estimator?.channels.length > 1;
  const ofFirst = (title) => (hasSeveral ? `${title}, channel 0` : title);
  const age = ageText((estimator ? estimator.figures_age : blocks.at(-1)?.status_age) ?? 0);
  const band = measured?.band && `${measured.band.map(count).join(" to ")} Hz`;
  const source = [hasSeveral && `channel ${channel}`, band].filter(Boolean);
  const caption = [source.length && `Measured on ${source.join(", ")}.`, age && element("span", { className: "fault" }, ` These figures are ${age}.`)];
  show(byId("overview"), ...[
    caption.some(Boolean) && element("p", {}, ...caption.filter(Boolean)),
    ...(measured ? measuredTiles(measured, estimator) : []),
    view && alarmTile(view.history.alarms, ofFirst("Latest alarm"), now),
    twinTile(view?.estimate?.twin_score, ofFirst("Twin's receiver error")),
    ...blocks.map(blockTile),
    !estimator && blocks.length && flowTile(blocks.at(-1)),
  ].filter(Boolean));
}
