// SNR against time, and noise against frequency.

const TIME_STEPS_S = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 14400, 21600, 43200, 86400];

/** A journal younger than the window gets the whole width. */
function timeAxis(timeline) {
  const { start_gps_s: earliest, end_gps_s: end } = timeline;
  const first = Math.min(timeline.accounted_gps_s?.[0] ?? earliest, ...timeline.points.map((point) => point.gps_s));
  const start = Math.max(earliest, Math.min(first, end - 60));
  const offset = unixOfGps(0, timeline);
  const ticks = (most) => {
    const rough = (end - start) / most;
    const step = TIME_STEPS_S.find((size) => size >= rough) ?? 86400 * Math.ceil(rough / 86400);
    const label = (unix) => isoOfUnix(unix).slice(...(step < 60 ? [11, 19] : unix % 86400 ? [11, 16] : [5, 10]));
    return multiples(start + offset, end + offset, step).map((unix) => [unix - offset, label(unix)]);
  };
  return { share: (value) => (value - start) / (end - start), ticks };
}

function hatch(unit) {
  const size = 0.5 * unit;
  const attributes = { id: "hatch", width: size, height: size, patternUnits: "userSpaceOnUse", patternTransform: "rotate(45)" };
  return svg("pattern", attributes, box("hatch-back", 0, 0, size, size), line("hatch-line", [size / 2, 0], [size / 2, size]));
}

/** A strip under the chart is solid where the search was live. Dead time breaks it, and is hatched above it. */
function liveAndDead(timeline, { x, top, bottom }, unit) {
  if (!timeline.accounted_gps_s) return [];
  const [from, to] = timeline.accounted_gps_s.map(x);
  const strip = 0.28 * unit;
  const gaps = timeline.dead.flatMap(([start, end, share]) => {
    const width = Math.max(1, x(end) - x(start));
    const parts = [box("dead", x(start), top, width, bottom - top), box("dead-strip", x(start), bottom + 1, width, strip)];
    const tip = svg("title", {}, `Dead for ${shortTime(share * (end - start))}`);
    return svg("g", { opacity: Math.max(0.2, share) }, tip, parts);
  });
  return [hatch(unit), box("live-strip", from, bottom + 1, to - from, strip), ...gaps];
}

function drawTimeline(timeline, threshold, chosenSeq) {
  const totals = { wave: 0, impulse: 0, glitch: 0 };
  for (const point of timeline?.points ?? []) totals[point.kind] += point.count;
  put(
    byId("legend"),
    Object.keys(KINDS).map((kind) =>
      html("span", {}, icon(kind), counted(totals[kind], kind, kind === "glitch" ? "glitches" : undefined)),
    ),
    [["significant", "significant"], ["noise", "likely noise"], ["injection", "injection"]]
      .filter(([look]) => timeline?.points.some((point) => lookOf(point) === look))
      .map(([look, words]) => html("span", {}, icon("wave", look), words)),
    html("span", {}, iconOf("", box("hatch-back", 0, 1, 20, 20), path("hatch-line", "M0,11L10,1M0,21L20,1M10,21L20,11")), "dead time"),
  );
  if (!timeline) return emptyPlot("timeline", "Nothing to show");
  plot("timeline", (width, height, unit) => {
    const { points } = timeline;
    const snrs = points.map((point) => point.snr);
    const label = (factor, exponent) => (exponent < 4 ? String(factor * 10 ** exponent) : `${factor}e${exponent}`);
    const up = logAxis(Math.min(threshold ?? 7, ...snrs) / 1.45, Math.max(40, ...snrs) * 1.35, label);
    const chart = axes(width, height, unit, timeAxis(timeline), up, { caption: "UTC", spacing: 5.5 });
    const size = unit * (points.length > 300 ? 0.17 : 0.29);
    const tip = (point) =>
      `No. ${point.seq}: ${point.injection ? "injected " : ""}${point.kind}, SNR ${snrText(point.snr)}` +
      (point.kind === "wave" && known(point.far_hz) ? `, false alarms ${falseAlarms(point.far_hz)}` : "") +
      (point.count > 1 ? `, the loudest of ${point.count} here` : "");
    const layerOf = (point) => (lookOf(point) === "significant" ? 2 : Number(point.kind === "wave"));
    const wavesLast = [...points].sort((a, b) => layerOf(a) - layerOf(b));
    const note = !timeline.complete ? "Still reading the journal…" : points.length ? "" : "No candidates in this time";
    return [
      chart.shapes,
      liveAndDead(timeline, chart, unit),
      threshold && line("guide", [chart.left, chart.y(threshold)], [chart.right, chart.y(threshold)]),
      threshold && text("threshold", chart.left + 0.4 * unit, Math.min(chart.y(threshold) + 0.6 * unit, chart.bottom - 0.5 * unit), "start"),
      wavesLast.map((p) => pickable(p, chart.x(p.gps_s), chart.y(p.snr), size, p.seq === chosenSeq, tip(p))),
      note && text(note, (chart.left + chart.right) / 2, height * 0.4, "middle", "empty"),
    ];
  });
}

function bestOf(curve) {
  if (!curve?.strain.length) return null;
  const index = curve.strain.reduce((best, value, at) => (value < curve.strain[best] ? at : best), 0);
  return { strain: curve.strain[index], hz: curve.frequency_hz[index] };
}

function drawSensitivity(curve, current, absence) {
  const best = bestOf(curve);
  put(byId("sensitivity-note"), best && (current ? "per √Hz, sky average" : "per √Hz, as last measured"));
  byId("sensitivity").classList.toggle("old", !current);
  if (!best || curve.strain.length < 2) return emptyPlot("sensitivity", absence);
  plot("sensitivity", (width, height, unit) => {
    const { frequency_hz: hz, strain } = curve;
    const highest = clamp(strain.reduce((a, b) => Math.max(a, b)) * 1.2, best.strain * 4, best.strain * 1000);
    const label = (factor, exponent) => (factor > 1 ? `${factor}×` : "") + powerOfTen(exponent);
    const up = logAxis(best.strain / 1.8, highest, label);
    const chart = axes(width, height, unit, linearAxis(hz[0], hz.at(-1)), up, { margin: 3.9, caption: "Hz", spacing: 3.4 });
    return [chart.shapes, line("curve", ...hz.map((f, at) => [chart.x(f), chart.y(Math.min(strain[at], highest))]))];
  });
}

/** One chart for each channel, all on one scale, with the resonances that the antenna should have. */
function drawSpectra(spectra, unitName, current) {
  const hz = spectra?.frequency_hz ?? [];
  const channels = hz.length > 1 ? Object.entries(spectra.channels ?? {}) : [];
  const resonances = (spectra?.resonances_hz ?? []).filter((f) => f >= hz[0] && f <= hz.at(-1));
  const names = channels.map(([name]) => name);
  const labels = shortNames(names);
  const notes = [`${unitName ?? "units"} per √Hz`, resonances.length && "dashed: expected resonances", !current && "as last measured"];
  put(byId("spectra-note"), channels.length ? notes.filter((note) => note).join(" · ") : "not measured");
  const figure = (name, at) =>
    html(
      "figure",
      {},
      html("h3", { title: name }, labels[at]),
      html("div", { class: "plot" }, svg("svg", { id: `spectrum-${at}`, role: "img", "aria-label": `Spectrum of ${name}` })),
    );
  const frame = byId("spectra");
  if (frame.dataset.names !== JSON.stringify(names)) frame.replaceChildren(...names.map(figure));
  frame.dataset.names = JSON.stringify(names);
  frame.classList.toggle("old", !current);

  const values = channels.flatMap(([, amplitudes]) => amplitudes).filter((value) => value > 0);
  const peak = values.reduce((a, b) => Math.max(a, b), 0);
  // A dead channel may be lower by any factor, and must not flatten the others.
  const floor = Math.max(values.reduce((a, b) => Math.min(a, b), Infinity), peak / 1e5);
  const label = (factor, exponent) => (Math.abs(exponent) < 3 ? String(Number(`${factor}e${exponent}`)) : (factor > 1 ? `${factor}×` : "") + powerOfTen(exponent));
  channels.forEach(([, amplitudes], at) => {
    if (!amplitudes.some((value) => value > 0)) return emptyPlot(`spectrum-${at}`, "No signal");
    plot(`spectrum-${at}`, (width, height, unit) => {
      const up = logAxis(floor / 2, peak * 2, label);
      const chart = axes(width, height, unit, { ...linearAxis(hz[0], hz.at(-1)), named: true }, up, { margin: peak < 1e-2 || peak > 1e3 ? 3.6 : 2.4, caption: "Hz", spacing: 3.4 });
      return [
        chart.shapes,
        resonances.map((f) => line("guide resonance", [chart.x(f), chart.top], [chart.x(f), chart.bottom])),
        line("curve", ...hz.map((f, k) => [chart.x(f), chart.y(Math.max(amplitudes[k] ?? 0, floor / 2))])),
      ];
    });
  });
}
