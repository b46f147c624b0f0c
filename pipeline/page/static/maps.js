// Waves on the sky and blows on the sphere. Places are [longitude, latitude] in degrees.

const RAD = Math.PI / 180;
const GALACTIC_POLE = [192.859, 27.128];
const antipode = ([longitude, latitude]) => [(longitude + 180) % 360, -latitude];
const wrapped = (longitude) => ((longitude % 360) + 360) % 360;

function circleAbout([longitude, latitude], radius) {
  const [b, r] = [clamp(latitude, -89.999, 89.999) * RAD, radius * RAD];
  return range(241).map((step) => {
    const bearing = (step * Math.PI) / 120;
    const sine = clamp(Math.sin(b) * Math.cos(r) + Math.cos(b) * Math.sin(r) * Math.cos(bearing), -1, 1);
    const turn = Math.atan2(Math.sin(bearing) * Math.sin(r) * Math.cos(b), Math.cos(r) - Math.sin(b) * sine);
    return [wrapped(longitude + turn / RAD), Math.asin(sine) / RAD];
  });
}

/** Equal-area, from -1 to 1 both ways, with right ascension growing to the left and 180° in the middle. */
function mollweide([ra, dec]) {
  const target = Math.PI * Math.sin(dec * RAD);
  // Newton's method crawls near a pole, so it starts there from the limit's own solution.
  let twice = Math.abs(dec) > 60 ? Math.sign(dec) * (Math.PI - Math.cbrt(6 * (Math.PI - Math.abs(target)))) : target / 2;
  for (let step = 0; step < 5 && 1 + Math.cos(twice) > 1e-9; step++) {
    twice -= (twice + Math.sin(twice) - target) / (1 + Math.cos(twice));
  }
  return [((180 - ra) / 180) * Math.cos(twice / 2), -Math.sin(twice / 2)];
}

/** Lifts the pen where the curve leaves one edge of the map for the other. */
function skyCurve(places, project) {
  const jumps = (at) => !at || Math.abs(places[at][0] - places[at - 1][0]) > 180;
  return places.map((place, at) => through([project(place)]).replace("M", jumps(at) ? "M" : "L")).join("");
}

/** Built from its width at each declination, so it is right across the map's edge and over a pole. */
function skyCap([ra, dec], radius, project) {
  const [low, high] = [Math.max(-90, dec - radius), Math.min(90, dec + radius)];
  const rows = range(61).map((step) => {
    const at = low + ((high - low) * (1 - Math.cos((step * Math.PI) / 60))) / 2;
    const cosine = (Math.cos(radius * RAD) - Math.sin(at * RAD) * Math.sin(dec * RAD)) / (Math.cos(at * RAD) * Math.cos(dec * RAD));
    return [at, Math.acos(clamp(cosine, -1, 1)) / RAD];
  });
  const widest = Math.max(...rows.map(([, half]) => half));
  const side = (centre, sign) => rows.map(([at, half]) => project([clamp(centre + sign * half, 0, 360), at]));
  return [ra - 360, ra, ra + 360]
    .filter((centre) => centre + widest > 0 && centre - widest < 360)
    .map((centre) => `${through([...side(centre, -1), ...side(centre, 1).reverse()])}Z`)
    .join("");
}

/**
 * Those further down the list fade, and only the first few carry their numbers. A significant wave
 * is spared both. The chosen one goes on top.
 */
function layered(candidates, chosen, kind, shapes) {
  const others = candidates.filter((candidate) => candidate.seq !== chosen?.seq);
  const list = (chosen?.kind === kind ? [chosen, ...others] : others).filter((c) => known(c.error90_deg));
  const layers = list.map((candidate, rank) => {
    const significant = lookOf(candidate) === "significant";
    const opacity = rank && !significant ? Math.max(0.5, 0.85 - 0.03 * rank) : 1;
    const tip = `No. ${candidate.seq}: SNR ${snrText(candidate.snr)}, ${errorText(candidate.error90_deg)}`;
    const label = (significant || rank < (chosen?.kind === kind ? 1 : 3)) && String(candidate.seq);
    return svg("g", { class: `${kind} ${lookOf(candidate)}`, opacity }, shapes(candidate, candidate === chosen, tip, label).flat());
  });
  return layers.reverse();
}

function drawSky(waves, chosen, which, absence) {
  put(byId("sky-note"), waves.length ? `${which} ${waves.length} · both lobes, 90% regions · ICRS` : "ICRS");
  plot("sky", (width, height, unit) => {
    const radius = Math.max(1, Math.min(width / 2 - 2 * unit, height - 0.6 * unit));
    const project = (place) => {
      const [x, y] = mollweide(place);
      return [width / 2 + x * radius, height / 2 + (y * radius) / 2];
    };
    const rim = { cx: width / 2, cy: height / 2, rx: radius, ry: radius / 2 };
    const lobes = (wave, isChosen, tip, label) => {
      if (!known(wave.ra_deg) || !known(wave.dec_deg)) return [];
      const place = [wrapped(wave.ra_deg), wave.dec_deg];
      return [place, antipode(place)].flatMap((centre) => {
        const [x, y] = project(centre);
        const clear = Math.min(2 * unit, (wave.error90_deg / 180) * radius) + (isChosen ? 0.8 : 0.5) * unit;
        return [
          path("region", skyCap(centre, wave.error90_deg, project)),
          path("outline", skyCurve(circleAbout(centre, wave.error90_deg), project)),
          pickable(wave, x, y, unit * (isChosen ? 0.2 : 0.14), false, tip),
          isChosen && crosshair(x, y, clear - 0.5 * unit, 0.5 * unit),
          label && text(label, x + clear * (x > width / 2 ? -0.9 : 0.9), y - clear * 0.7, x > width / 2 ? "end" : "start", "label"),
        ];
      });
    };
    const layers = layered(waves, chosen, "wave", lobes);
    return [
      svg("ellipse", { class: "backdrop", ...rim }),
      [-60, -30, 0, 30, 60].flatMap((dec) => {
        const [x, y] = project([360, dec]);
        return [line("grid", [x, y], project([0, dec])), text(`${fixed(dec, 0)}°`, x - (0.3 + Math.abs(dec) / 90) * unit, y - (dec / 150) * unit, "end")];
      }),
      [60, 120, 180, 240, 300].flatMap((ra) => [
        line("grid", ...range(61).map((step) => project([ra, step * 3 - 90]))),
        text(`${ra}°`, project([ra, 0])[0], height / 2 + 0.7 * unit),
      ]),
      filled(path("guide", skyCurve(circleAbout(GALACTIC_POLE, 90), project)), {}, [svg("title", {}, "Galactic plane")]),
      svg("ellipse", { class: "frame", ...rim }),
      layers,
      !layers.length && text(absence, width / 2, height / 2 - radius / 9, "middle", "empty"),
    ];
  });
}

function crosshair(x, y, gap, length) {
  const arm = ([right, down]) => through([gap, gap + length].map((reach) => [x + right * reach, y + down * reach]));
  return path("ring", [[1, 0], [-1, 0], [0, 1], [0, -1]].map(arm).join(""));
}

/** The upper half from above, equal-area. Every blow's line passes through it once. */
function drawSphere(blows, chosen, status, which, absence) {
  put(byId("sphere-note"), blows.length ? `${which} ${blows.length} · from above` : "from above");
  plot("sphere", (width, height, unit) => {
    const middle = [width / 2, (height - 1.3 * unit) / 2];
    const radius = Math.max(1, Math.min(...middle) - 1.3 * unit);
    const polar = (reach, phi) => [middle[0] + reach * Math.cos(phi * RAD), middle[1] - reach * Math.sin(phi * RAD)];
    const reachOf = (theta) => radius * Math.SQRT2 * Math.sin((theta * RAD) / 2);
    const project = ([phi, latitude]) => polar(reachOf(90 - latitude), phi);
    const disc = (attributes, r = radius) => svg("circle", { cx: middle[0], cy: middle[1], r, ...attributes });
    const ends = (blow, isChosen, tip, label) => {
      if (!known(blow.beta_deg) || !known(blow.gamma_deg)) return [];
      const place = [azimuthOf(blow), 90 - blow.beta_deg];
      const [x, y] = project(place);
      // A region that dips below the equator comes up again on the far side.
      const centres = place[1] < blow.error90_deg ? [place, antipode(place)] : [place];
      const rims = centres.map((centre) => through(circleAbout(centre, Math.min(blow.error90_deg, 89)).map(project)));
      return [
        svg("g", { "clip-path": "url(#upper-half)" }, rims.flatMap((rim) => [path("region", rim), path("outline", rim)])),
        pickable(blow, x, y, 0.22 * unit, false, tip),
        isChosen && crosshair(x, y, 0.6 * unit, 0.5 * unit),
        label && text(label, x + 0.6 * unit, y - 0.7 * unit, "start", "label"),
      ];
    };
    const labels = shortNames(status.transducers.map((transducer) => transducer.name));
    // Where names would run into each other, transducers go by their places in the list of channels.
    const named = labels.every((label) => label.length <= SHORT_NAME);
    const sensor = ({ name, theta_deg: theta, phi_deg: phi }, at) => {
      const [x, y] = polar(reachOf(Math.min(theta, 180 - theta)), phi);
      const square = box(theta > 90 ? "sensor below" : "sensor", x - 0.25 * unit, y - 0.25 * unit, 0.5 * unit, 0.5 * unit);
      const label = text(named ? labels[at] : String(at + 1), x, y + (y > middle[1] + 1 ? -0.85 : 0.85) * unit);
      return [filled(square, {}, [svg("title", {}, name)]), label];
    };
    const north = status.site?.x_azimuth_deg;
    const bearings = [[0, "x"], [90, "y"]].map(([phi, name]) => [phi, Math.abs(wrapped(north - phi + 180) - 180) < 10 ? `${name} · N` : name]);
    if (known(north) && bearings.every(([, name]) => name.length === 1)) bearings.push([north, "N"]);
    const layers = layered(blows, chosen, "impulse", ends);
    return [
      svg("radialGradient", { id: "ball", cx: 0.4, cy: 0.35, r: 0.7 }, svg("stop", { class: "lit" }), svg("stop", { class: "shaded", offset: 1 })),
      svg("clipPath", { id: "upper-half" }, disc({})),
      disc({ fill: "url(#ball)" }),
      [30, 60].map((theta) => disc({ class: "grid" }, reachOf(theta))),
      range(6).map((step) => line("grid", polar(radius, step * 30), polar(-radius, step * 30))),
      disc({ class: "frame" }),
      bearings.map(([phi, name]) => text(name, ...polar(radius + 0.75 * unit, phi))),
      status.transducers.flatMap(sensor),
      layers,
      text(layers.length ? "Each is here or directly opposite" : absence, middle[0], height - 0.7 * unit),
    ];
  });
}
