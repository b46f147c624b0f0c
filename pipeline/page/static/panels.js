// The state, the figures beside it, the notices and the channels.

const SIGNS = {
  good: "M12 2a10 10 0 1 0 .01 0M7.5 12.5l3 3 6-7",
  warn: "M12 2a10 10 0 1 0 .01 0M12 6.5V12l3.5 2.5",
  bad: "M12 3 2 21h20zM12 10v5m0 3v.01",
  plain: "M6 2h9l4 4v16H6zM9.5 12h6m-6 4h6",
};
const STATES = {
  observing: ["Observing", "good"],
  warming: ["Warming up", "warn"],
  recovering: ["Recovering", "warn"],
  bad_data: ["Bad data", "bad"],
  singular: ["Channels unusable", "bad"],
  no_antenna: ["Antenna not seen", "bad"],
  no_data: ["No data", "bad"],
  stalled: ["Service stalled", "bad"],
  lost: ["Service lost", "bad"],
  report: ["Replay report", "plain"],
};
const HEALTH = {
  ok: ["✓ OK", "good"],
  unknown: ["? no data", "plain"],
  not_searched: ["– not searched", "plain"],
  left_out: ["✕ left out", "warn"],
  suspect: ["✕ suspect", "bad"],
  not_finite: ["✕ not finite", "bad"],
  near_zero: ["✕ near zero", "bad"],
};
const FRESH_S = 10;
const CLOCK_SLACK_S = 5;

function showState(state, reason, antenna) {
  const [name, tone] = STATES[state] ?? [state, "bad"];
  document.body.classList.toggle("lost", state === "lost");
  document.title = [name, antenna, "spherewatch"].filter((part) => part).join(" · ");
  byId("state-tile").className = `tile ${tone}`;
  put(byId("state-sign"), svg("svg", { viewBox: "0 0 24 24" }, path("", SIGNS[tone])));
  put(byId("state"), name);
  put(byId("reason"), reason);
}

function showTile(id, value, note, title) {
  const [heading, figure, small] = byId(id).children;
  if (title) put(heading, title);
  put(figure, value);
  put(small, note);
  small.title = note;
}

function reasonOf(status, timeline) {
  if (status.state === "observing") {
    const used = status.channels.filter((channel) => channel.health === "ok").length;
    const searched = status.channels.filter((channel) => channel.health !== "not_searched").length;
    return `${used} of ${searched} channels · ${duration(status.live_s)} of live time so far`;
  }
  if (status.state !== "report") return status.reason;
  const utc = (gps) => dateAndTime(isoOfUnix(unixOfGps(gps, timeline)));
  return timeline ? `${utc(timeline.start_gps_s)} to ${utc(timeline.end_gps_s)} UTC` : "The list is empty";
}

function showMasthead(status) {
  put(byId("antenna"), status.antenna);
  put(byId("site"), siteText(status.site));
  byId("simulated").hidden = !status.simulated;
  if (status.state === "report") return put(byId("clock"), status.source);
  const { lag_s: lag, state } = status;
  const adrift = Math.abs(lag) > CLOCK_SLACK_S && state !== "no_data" && state !== "stalled";
  const note = adrift ? `data time, ${duration(Math.abs(lag))} ${lag > 0 ? "behind" : "ahead of"} the service's clock` : "";
  put(byId("clock"), html("span", { class: "note flagged" }, note), ` ${dateAndTime(status.now_utc)} UTC`);
}

function showDuty(timeline) {
  if (!known(timeline?.duty_cycle)) {
    return showTile("duty", "–", timeline?.complete === false ? "still reading the journal" : "no live time on record");
  }
  const [from, to] = timeline.accounted_gps_s;
  const dead = (1 - timeline.duty_cycle) * (to - from);
  // Rounded down, so that 100% means that nothing was lost.
  const percent = `${fixed(Math.floor(timeline.duty_cycle * 1000) / 10, 1)}%`;
  showTile("duty", percent, dead > 0 ? `${shortTime(dead)} dead in ${duration(to - from)}` : `no dead time in ${duration(to - from)}`);
}

function showLatency({ state, latency, counts, live_s: live }) {
  if (state === "report") {
    const total = Object.values(counts).reduce((a, b) => a + b, 0);
    return showTile("latency", total.toLocaleString("en"), known(live) ? `in ${duration(live)} of live time` : "", "Candidates");
  }
  if (!latency) return showTile("latency", "–", "no candidate since the start");
  showTile("latency", shortTime(latency.median_s), `the worst was ${shortTime(latency.worst_s)}`);
}

function showBest(curve, current) {
  const best = bestOf(curve);
  if (!best) return showTile("best", "–", "not measured");
  const value = [scientific(best.strain), html("small", {}, " /√Hz")];
  showTile("best", value, `at ${fixed(best.hz, 0)} Hz${current ? "" : ", as last measured"}`);
}

function showHeard(status, latest, waves = []) {
  const tile = byId("heard");
  const wave = waves.find((candidate) => lookOf(candidate) !== "injection");
  const named = (candidate) => [
    icon(candidate.kind, lookOf(candidate)),
    lookOf(candidate) === "injection" ? LOOKS.injection : KINDS[candidate.kind],
    html("small", {}, ` SNR ${snrText(candidate.snr)}`),
  ];
  if (status.state === "report") {
    return showTile("heard", wave ? named(wave) : "None", wave ? `${dateAndTime(wave.utc)} UTC` : "", "Loudest wave");
  }
  const ageOf = (candidate) => status.now_gps_s - candidate.gps_ns / 1e9;
  const when = (candidate) => (ageOf(candidate) > -CLOCK_SLACK_S ? `${duration(Math.max(0, ageOf(candidate)))} ago` : "before the clock went back");
  const fresh = latest && Math.abs(ageOf(latest)) < FRESH_S && lookOf(latest) !== "noise";
  tile.className = fresh ? `tile fresh ${latest.kind} ${lookOf(latest)}` : "tile";
  if (!latest) return showTile("heard", status.last_seq ? "–" : "Nothing yet", "");
  const standing = { significant: "significant", noise: "likely noise" }[lookOf(latest)];
  const lastWave = wave && wave.seq !== latest.seq && `last wave ${when(wave)}`;
  showTile("heard", named(latest), [when(latest), standing, lastWave].filter((part) => part).join(" · "));
}

function showNotices(status, failures) {
  const { missing_channels: missing, resonance_shift_hz: shift, troubles = {}, absent = [] } = status;
  const moved = shift >= 0.05 ? ` Resonances are ${fixed(shift, 1)} Hz from those configured.` : "";
  const listed = Object.entries(troubles).map(([reason, count]) => `${reason.replaceAll("_", " ")} × ${count}`);
  const notices = [
    status.storage_problem && ["bad", "Disk failing", `New candidates are only in memory: ${status.storage_problem}`],
    status.dropped && ["bad", "Candidates lost", `${counted(status.dropped, "candidate")} could not be stored.`],
    status.calibration_stale && ["warn", "Calibration stale", `Directions may be wrong.${status.calibration_reason ? ` Cause: ${status.calibration_reason}` : moved}`],
    status.notice && ["warn", "Note", status.notice],
    missing.length && ["warn", missing.length > 1 ? "Channels missing" : "Channel missing", `${missing.join(", ")} left out of the search.`],
    listed.length && ["plain", "Faults in the data", listed.join(", ")],
    absent.length && ["warn", "Not found", `${absent.join(" and ")}, so some views are empty.`],
    ...[...failures].map(([what, why]) => ["bad", `${what} out of date`, why]),
  ];
  const item = ([tone, title, words]) => html("li", { class: tone }, html("b", {}, title), " ", words);
  put(byId("notices"), notices.filter((notice) => notice).map(item));
}

function showChannels({ channels, channel_unit: unit, state }) {
  const labels = shortNames(channels.map((channel) => channel.name));
  byId("channels").classList.toggle("long-names", labels.some((label) => label.length > SHORT_NAME));
  const loudest = Math.max(...channels.map((channel) => channel.noise_floor ?? 0));
  put(byId("channels-note"), `${state === "report" ? "final " : ""}noise, ${unit ?? "units"}/√Hz`);
  const row = ({ name, health, noise_floor: floor }, at) => {
    const [words, tone] = HEALTH[health] ?? [`✕ ${health}`, "bad"];
    const cells = [html("td", { class: "health" }, words), meter(floor / loudest), html("td", { class: "number" }, known(floor) ? amount(floor) : "–")];
    return html("tr", { class: tone }, html("th", { scope: "row", title: name }, labels[at]), cells);
  };
  put(byId("channels"), html("tbody", {}, channels.map(row)));
}
