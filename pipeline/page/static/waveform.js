// A wave's reconstruction: both polarizations with their errors, and the time-frequency view.

const POLARIZATIONS = [["plus", "h+"], ["cross", "h×"]];
const BAND_SIGMAS = 2;

const milliseconds = (times) => times.map((time) => 1e3 * time);

/** Each polarization as a line within its band. `least` is the lowest that a band may reach. */
function drawStrain(id, { time_s: times, strain, error }, least, scale) {
  const ms = milliseconds(times);
  const edge = (index, sign) => strain[index].map((value, at) => Math.max(least, value + sign * BAND_SIGMAS * error[index][at]) / scale);
  const edges = POLARIZATIONS.map((_, index) => [edge(index, 1), edge(index, -1)]);
  const reach = 1.05 * Math.max(...edges.flat(2).map(Math.abs)) || 1;
  plot(id, (width, height, unit) => {
    const { x, y, shapes } = axes(width, height, unit, linearAxis(ms[0], ms.at(-1)), linearAxis(least < 0 ? -reach : 0, reach), { caption: "ms", spacing: 3.5 });
    const points = (values) => values.map((value, at) => [x(ms[at]), y(value)]);
    return [
      shapes,
      POLARIZATIONS.map(([style], index) => path(`band ${style}`, `${through([...points(edges[index][0]), ...points(edges[index][1]).reverse()])}Z`)),
      POLARIZATIONS.map(([style], index) => line(`curve ${style}`, ...points(strain[index].map((value) => value / scale)))),
    ];
  });
}

/** A picture with one pixel for each value, whose opacity is its share of the greatest. */
function shades(rows, greatest) {
  const canvas = html("canvas", { width: rows[0].length, height: rows.length });
  const context = canvas.getContext("2d");
  context.fillStyle = getComputedStyle(document.documentElement).getPropertyValue("--wave");
  rows.forEach((row, up) =>
    row.forEach((value, across) => {
      context.globalAlpha = clamp(value / greatest, 0, 1);
      context.fillRect(across, rows.length - 1 - up, 1, 1);
    }),
  );
  return canvas.toDataURL();
}

function drawTimeFrequency({ time_s: times, frequency_hz: band, snr }) {
  const greatest = Math.max(1, ...snr.flat());
  put(byId("plane-title"), `Time and frequency (Hz): SNR up to ${snrText(greatest)}`);
  plot("plane", (width, height, unit) => {
    const chart = axes(width, height, unit, linearAxis(...milliseconds(times)), linearAxis(...band), { margin: 3.2, caption: "ms", spacing: 3.5 });
    const place = { x: chart.left, y: chart.top, width: chart.right - chart.left, height: chart.bottom - chart.top };
    return [chart.shapes, svg("image", { ...place, href: shades(snr, greatest), preserveAspectRatio: "none" })];
  });
}

/** `note` says why there is no `drawing`, or none yet. */
function showWaveform(candidate, drawing, note) {
  const wave = candidate?.kind === "wave";
  byId("waveform").hidden = byId("get-strain").hidden = !wave || !drawing;
  byId("waveform-note").hidden = !wave;
  if (!wave) return;
  if (!drawing) return put(byId("waveform-note"), note);
  const [low, high] = drawing.band_hz.map((hz) => fixed(hz, 0));
  put(
    byId("waveform-note"),
    `Reconstructed with no template, from ${low} to ${high} Hz, for a source at RA ${degrees(drawing.ra_deg)} Dec ${degrees(drawing.dec_deg)}. ` +
      "h+ stretches along east and west there; at the antipode h× changes sign. Bands are two standard deviations.",
  );
  const exponent = Math.floor(Math.log10(Math.max(...drawing.envelope.strain.flat()) || 1));
  const keys = POLARIZATIONS.flatMap(([style, name]) => [" ", iconOf("", line(`curve ${style}`, [1, 11], [19, 11])), name]);
  put(byId("envelope-title"), `Envelope of the strain, ${powerOfTen(exponent)} `, keys);
  put(byId("close-up-title"), `Strain about the peak, ${powerOfTen(exponent)}`);
  drawStrain("envelope", drawing.envelope, 0, 10 ** exponent);
  drawStrain("close-up", drawing.close_up, -Infinity, 10 ** exponent);
  drawTimeFrequency(drawing.time_frequency);
}
