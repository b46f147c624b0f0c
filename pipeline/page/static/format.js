// Numbers and times as words.

const GPS_EPOCH_UNIX_S = 315964800;
const YEAR_S = 31557600;
const KINDS = { wave: "Wave", impulse: "Impulse", glitch: "Glitch" };

// A wave is significant where an alert calls it so, and taken for noise where noise makes one like it daily.
const SIGNIFICANT_HZ = 1 / YEAR_S;
const NOISE_HZ = 1 / 86400;
const LOOKS = { significant: "Significant wave", noise: "Wave, likely noise", injection: "Injection" };
const SHAPES = { burst: "short burst", sine_gaussian: "sine-Gaussian", ringdown: "ring-down" };

// In characters: a channel's name that fits anywhere, and the longest that fits a line of a table.
const SHORT_NAME = 8;
const LONG_NAME = 16;

const known = Number.isFinite;
const fixed = (value, digits) => (known(value) ? value.toFixed(digits).replace(/^-(?=.*[1-9])/, "−").replace("-", "") : "–");
const counted = (count, one, many = `${one}s`) => `${count.toLocaleString("en")} ${count === 1 ? one : many}`;
const snrText = (snr) => (snr >= 1e5 ? scientific(snr) : fixed(snr, snr < 100 ? 1 : 0));
const degrees = (value) => `${fixed(value, 1)}°`;
const errorText = (value) => `±${fixed(value, value < 0.1 ? 3 : value < 1 ? 2 : 1)}°`;

function powerOfTen(exponent) {
  return "10" + [...String(exponent)].map((sign) => (sign === "-" ? "⁻" : "⁰¹²³⁴⁵⁶⁷⁸⁹"[sign])).join("");
}

function scientific(value, digits = 1) {
  if (!known(value)) return "–";
  const [mantissa, exponent] = value.toExponential(digits).split("e");
  return `${fixed(Number(mantissa), digits)}×${powerOfTen(Number(exponent))}`;
}

function amount(value) {
  return value >= 0.01 && value < 1000 ? value.toPrecision(3) : scientific(value);
}

function duration(seconds) {
  const units = [[YEAR_S, 2, "yr"], [86400, 2, "d"], [3600, 1, "h"], [60, 1.5, "min"], [1, 0, "s"]];
  const [size, , name] = units.find(([size, least]) => seconds >= size * least) ?? units.at(-1);
  const value = seconds / size;
  return `${Number(value.toFixed(value < 10 && size > 1 ? 1 : 0))} ${name}`;
}

function shortTime(seconds) {
  if (seconds >= 1) return seconds < 10 ? `${fixed(seconds, 1)} s` : duration(seconds);
  return `${fixed(seconds * 1e3, seconds < 1e-3 ? 2 : seconds < 0.01 ? 1 : 0)} ms`;
}

function falseAlarms(hz) {
  if (!known(hz)) return "–";
  if (hz >= 1) return `${fixed(hz, 1)} per s`;
  return hz * 100 * YEAR_S < 1 ? "< 1 in 100 yr" : `1 in ${duration(1 / hz)}`;
}

const isoOfUnix = (seconds) => new Date(seconds * 1000).toISOString();
const unixOfGps = (seconds, timeline) => seconds + GPS_EPOCH_UNIX_S - timeline.gps_minus_utc_s;
const dateAndTime = (iso, length = 19) => iso.slice(0, length).replace("T", " ");

function siteText(site) {
  if (!known(site?.latitude_deg) || !known(site.longitude_deg)) return "";
  const east = ((site.longitude_deg + 540) % 360) - 180;
  const part = (value, ends) => `${Math.abs(value).toFixed(2)}° ${ends[Number(value < 0)]}`;
  return `${part(site.latitude_deg, "NS")}, ${part(east, "EW")}`;
}

function flagText(flag) {
  return flag
    .replace(/^calibration_stale$/, "stale calibration")
    .replace(/^repeated_time$/, "time searched twice")
    .replace(/^missing:/, "without ")
    .replace(/^auxiliary:/, "also seen by ");
}

/** How a candidate, or a point of the timeline, stands out among its kind: a key of LOOKS, or "". */
function lookOf({ kind, far_hz: far, far_extrapolated: extrapolated, flags, injection }) {
  if (injection || (Array.isArray(flags) && flags.includes("injection"))) return "injection";
  if (kind !== "wave" || !known(far)) return "";
  if (far <= SIGNIFICANT_HZ) return "significant";
  // Beyond the background, a high rate only says that there is little background yet.
  return far > NOISE_HZ && !extrapolated ? "noise" : "";
}

function nameOf(candidate) {
  const look = lookOf(candidate);
  return look === "injection" ? `Injected ${candidate.kind}` : (LOOKS[look] ?? KINDS[candidate.kind]);
}

/**
 * A long name without the words at its end that all the others share, nor those at its start that
 * all do (if `sharedBy` is Math.min) or that any does (Math.max).
 */
function cutName(name, names, sharedBy) {
  const others = names.filter((other) => other !== name);
  if (name.length <= SHORT_NAME || !others.length) return name;
  const sharedLength = (same) => [...range(name.length), name.length].find((at) => at === name.length || !same(at));
  const atStart = sharedBy(...others.map((other) => sharedLength((at) => name[at] === other[at])));
  const atEnd = Math.min(...others.map((other) => sharedLength((at) => name.at(-1 - at) === other.at(-1 - at))));
  const start = name.slice(0, atStart).replace(/[^\s:_./-]{0,3}$/u, "").length;
  const end = name.slice(Math.max(start + 1, name.length - atEnd)).replace(/^[^\s:_./-]*/u, "").length;
  const rest = end > 2 ? `${name.slice(0, -end)}…` : name;
  return start > 2 ? `…${rest.slice(start)}` : rest;
}

/** One for each name, and no two alike. What all share is cut; more only if that leaves some too long. */
function shortNames(names) {
  const [modest, utmost] = [Math.min, Math.max].map((sharedBy) => names.map((name) => cutName(name, names, sharedBy)));
  const choices = modest.every((cut) => cut.length <= LONG_NAME) ? [modest] : [utmost, modest];
  return choices.find((cuts) => new Set(cuts).size === names.length) ?? names;
}

function causeText({ cause, channel }, names = []) {
  if (cause === "unmodelled") return "fits no model";
  const what = cause === "channel_glitch" ? "glitch" : String(cause ?? "").replaceAll("_", " ");
  return channel ? `${what} ${cause === "kick" ? "to" : "in"} ${shortNames(names)[names.indexOf(channel)] ?? channel}` : what;
}

/** The paper's gamma is 180° less the azimuth that transducers and blows are given in. */
const azimuthOf = (candidate) => (540 - (candidate.gamma_deg ?? NaN)) % 360;
