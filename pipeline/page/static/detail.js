// One candidate in full. A list from elsewhere may lack any part, so each is drawn only if it is there.

const hypothesisText = (cause) => cause.replaceAll("_", " ").replace(/^./, (letter) => letter.toUpperCase());
const numbers = (values) => Array.isArray(values) && values.length > 1 && values.every(known);

function factsOf(c) {
  const [ra, dec] = antipode([c.ra_deg ?? NaN, c.dec_deg ?? NaN]);
  const [phi, latitude] = antipode([azimuthOf(c), 90 - (c.beta_deg ?? NaN)]);
  const widened = c.error_scale > 1.05 ? `, widened ${fixed(c.error_scale, 1)} times` : "";
  const error = ["90% radius", errorText(c.error90_deg).slice(1) + widened];
  const byKind = {
    wave: [
      ["Direction", `RA ${degrees(c.ra_deg)} Dec ${degrees(c.dec_deg)}\nor RA ${degrees(ra)} Dec ${degrees(dec)}`],
      error,
      ...(c.calibration_error_deg > 0 ? [["Calibration", `${errorText(c.calibration_error_deg)}, included`]] : []),
      ["False alarms", falseAlarms(c.far_hz) + (c.far_extrapolated ? ", extrapolated" : "") + (known(c.background_s) ? `, from ${duration(c.background_s)} of background` : "")],
      ["Peak strain", `${scientific(c.strain, 2)} ± ${fixed((100 * c.strain_error) / c.strain, 0)}%`],
      ["Shape", `${SHAPES[c.shape] ?? c.shape ?? "–"}, ${fixed(c.frequency_hz, 0)} Hz, τ ${shortTime(c.duration_s)}`],
    ],
    impulse: [
      ["Cause", "a radial blow, or a scalar wave"],
      ["Place", `θ ${degrees(c.beta_deg)} φ ${degrees(azimuthOf(c))}\nor θ ${degrees(90 - latitude)} φ ${degrees(phi)}`],
      error,
    ],
    glitch: [["Cause", causeText(c)], ["Direction", "none"]],
  };
  const origin = [c.simulated && "simulated", c.replayed && "replayed"].filter((word) => word);
  const flags = [...(c.flags ?? []).map(flagText), ...origin].join(", ");
  return [
    ["UTC", dateAndTime(String(c.utc ?? "–"), 24) + (known(c.time_error_s) ? ` ± ${shortTime(c.time_error_s)}` : "")],
    ["SNR", snrText(c.snr) + (known(c.ranking_snr) ? `, ranked as ${snrText(c.ranking_snr)}` : "")],
    ...byKind[c.kind],
    ...(flags ? [["Flags", flags, "flagged"]] : []),
  ];
}

function drawSeries(series) {
  if (!numbers(series?.snr) || !known(series.start_s) || !(series.step_s > 0)) return emptyPlot("series", "Not recorded");
  plot("series", (width, height, unit) => {
    const ms = series.snr.map((_, at) => 1e3 * (series.start_s + at * series.step_s));
    const highest = Math.max(1, ...series.snr) * 1.08;
    const margin = 1.2 + 0.5 * fixed(highest, 0).length;
    const chart = axes(width, height, unit, linearAxis(ms[0], ms.at(-1)), linearAxis(0, highest), { margin, caption: "ms", spacing: 3 });
    return [chart.shapes, line("curve", ...ms.map((time, at) => [chart.x(time), chart.y(series.snr[at])]))];
  });
}

/** Signed bars, one group for each name. `errors` are by name. Returns the power of ten that is its unit. */
function drawBars(id, names, groups, errors) {
  const largest = Math.max(...groups.flatMap((values) => values.map((value, at) => Math.abs(value) + (errors?.[at] || 0)))) || 1;
  const exponent = Math.floor(Math.log10(largest));
  const scaled = (value) => value / 10 ** exponent;
  plot(id, (width, height, unit) => {
    const across = { named: true, share: (at) => (at + 0.5) / names.length, ticks: () => names.map((name, at) => [at, name]) };
    const reach = scaled(largest) * 1.08;
    const { x, y, left, right, shapes } = axes(width, height, unit, across, linearAxis(-reach, reach), { margin: 2.2 });
    const thickness = Math.min(1.5 * unit, (x(1) - x(0)) * 0.33 * (3 - groups.length));
    const bar = (group) => (value, at) => {
      const start = x(at) + (group - groups.length / 2) * thickness;
      const [tip, zero] = [y(scaled(value)), y(0)];
      const shape = box(group ? "hollow" : "solid", start + 1, Math.min(tip, zero), thickness - 2, Math.max(1, Math.abs(tip - zero)));
      const whisker = [-1, 1].map((sign) => [start + thickness / 2, y(scaled(value + sign * errors?.[at]))]);
      return [filled(shape, {}, [svg("title", {}, scientific(value, 2))]), known(errors?.[at]) && line("whisker", ...whisker)];
    };
    return [shapes, line("frame", [left, y(0)], [right, y(0)]), groups.flatMap((values, group) => values.flatMap(bar(group)))];
  });
  return powerOfTen(exponent);
}

function drawModes({ modes, error_scale: widening = 1 }) {
  put(byId("modes-title"), "Mode amplitudes");
  if (!numbers(modes?.re) || !numbers(modes.im)) return emptyPlot("modes", "Not recorded");
  // The variance of a complex amplitude is shared by its two parts.
  const errors = modes.re.map((_, at) => widening * Math.sqrt(modes.covariance_re?.[at]?.[at] / 2));
  const unit = drawBars("modes", modes.re.map((_, at) => `g${(at + 1) % 6}`), [modes.re, modes.im], errors);
  const key = (style, words) => [" ", iconOf("", box(style, 3, 4, 15, 15)), words];
  put(byId("modes-title"), `Mode amplitudes, ${unit} `, key("solid", "re"), key("hollow", "im"));
}

function drawEigenvalues({ eigen }) {
  put(byId("eigen-title"), "Eigenvalues");
  if (!numbers(eigen?.eigenvalues)) return emptyPlot("eigenvalues", "Not recorded");
  put(byId("eigen-title"), `Eigenvalues, ${drawBars("eigenvalues", ["λ₁", "λ₂", "λ₃"], [eigen.eigenvalues])}`);
}

function showEvidence({ evidence, cause, fit }) {
  const tried = Object.entries(evidence ?? {}).filter(([, result]) => known(result?.snr));
  tried.sort(([, a], [, b]) => b.log_odds - a.log_odds);
  const loudest = Math.max(...tried.map(([, result]) => result.snr));
  const odds = (value) => (value <= -1e5 ? scientific(value) : fixed(value, value > -100 ? 1 : 0));
  const row = ([name, result], rank) =>
    html(
      "tr",
      { class: name === cause ? "best" : "" },
      html("th", { scope: "row" }, hypothesisText(name)),
      meter(result.snr / loudest),
      html("td", { class: "number" }, snrText(result.snr)),
      html("td", { class: "number" }, rank ? odds(result.log_odds) : "best"),
    );
  const head = ["As a", "", "SNR", "log odds"].map((name, at) => html("th", { class: at > 1 ? "number" : "" }, name));
  put(byId("evidence"), html("thead", {}, html("tr", {}, head)), html("tbody", {}, tried.map(row)));
  const left = fit ? `The best fit leaves χ² ${fixed(fit.chi2, 0)} for ${fixed(fit.dof, 0)} degrees of freedom: a misfit of ${fixed(100 * fit.misfit, 0)}%.` : "";
  put(byId("verdict"), left + (cause === "unmodelled" ? " That is too much, so it is a glitch." : ""));
}

function showDetail(seq, candidate, note) {
  const panel = byId("detail");
  panel.hidden = seq === null;
  if (panel.hidden) return;
  panel.className = candidate ? `${candidate.kind} ${lookOf(candidate)}` : "";
  put(byId("detail-title"), candidate ? [icon(candidate.kind, lookOf(candidate)), `${nameOf(candidate)} · No. ${seq} · ${candidate.id}`] : `No. ${seq}`);
  put(byId("detail-note"), note);
  byId("detail-body").hidden = byId("get-json").hidden = !candidate;
  byId("get-skymap").hidden = !candidate || candidate.kind === "glitch";
  if (!candidate) return;
  put(byId("facts"), factsOf(candidate).flatMap(([name, value, style = ""]) => [html("dt", {}, name), html("dd", { class: style }, value)]));
  showEvidence(candidate);
  drawSeries(candidate.snr_series);
  drawModes(candidate);
  drawEigenvalues(candidate);
}
