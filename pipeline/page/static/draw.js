// Elements and axes. Strings only ever become text nodes.

const byId = (id) => document.getElementById(id);
const rem = () => parseFloat(getComputedStyle(document.documentElement).fontSize);
const range = (count) => Array.from({ length: count }, (_, index) => index);
const clamp = (value, low, high) => Math.min(high, Math.max(low, value));

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat().filter((child) => child));
  return node;
}

const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Leaves alone what has not changed, which keeps a reader's selection and a screen reader's peace. */
function put(node, ...children) {
  const next = filled(node.cloneNode(false), {}, children);
  if (!next.isEqualNode(node)) node.replaceChildren(...next.childNodes);
}

const through = (points) => points.map(([x, y], index) => `${index ? "L" : "M"}${x.toFixed(1)},${y.toFixed(1)}`).join("");
const path = (style, d) => svg("path", { class: style, d });
const line = (style, ...points) => path(style, through(points));
const box = (style, x, y, width, height) => svg("rect", { class: style, x, y, width, height });
const text = (words, x, y, anchor = "middle", style = "") =>
  svg("text", { x, y, class: style, "text-anchor": anchor, "dominant-baseline": "central" }, words);

/** Each kind, and each look, has a shape as well as a colour. */
function mark(kind, x, y, size, look = "") {
  const polygon = (corners) => path("mark", `${through(corners.map(([right, down]) => [x + right * size, y + down * size]))}Z`);
  if (look === "injection") return polygon([[0, -1.25], [1.25, 0], [0, 1.25], [-1.25, 0]]);
  if (look === "significant") {
    return polygon(range(10).map((at) => [Math.sin, (a) => -Math.cos(a)].map((part) => (at % 2 ? 0.58 : 1.35) * part((at * Math.PI) / 5))));
  }
  if (kind === "wave") return svg("circle", { class: "mark", cx: x, cy: y, r: size });
  const corners =
    kind === "impulse"
      ? [[0, -1.3], [1.2, 0.9], [-1.2, 0.9]]
      : [[0, -0.4], [0.75, -1.15], [1.15, -0.75], [0.4, 0], [1.15, 0.75], [0.75, 1.15],
         [0, 0.4], [-0.75, 1.15], [-1.15, 0.75], [-0.4, 0], [-1.15, -0.75], [-0.75, -1.15]];
  return polygon(corners);
}

const iconOf = (style, ...shapes) => svg("svg", { class: `icon ${style}`, viewBox: "0 0 20 20", "aria-hidden": true }, shapes);
const icon = (kind, look = "") => iconOf(`${kind} ${look}`, mark(kind, 10, 11, 8, look));

/** A mark that opens its candidate. The table does the same for the keyboard. */
function pickable(candidate, x, y, size, chosen, tip) {
  const look = lookOf(candidate);
  const grown = size * ({ significant: 1.7, noise: 0.8 }[look] ?? 1);
  return svg(
    "g",
    { class: `pick ${candidate.kind} ${look}`, "data-seq": candidate.seq },
    svg("title", {}, tip),
    svg("circle", { class: "reach", cx: x, cy: y, r: size * 2.2 }),
    mark(candidate.kind, x, y, grown, look),
    chosen && svg("circle", { class: "ring", cx: x, cy: y, r: Math.max(size, grown * 0.8) * 2.3 }),
  );
}

function meter(share) {
  const bar = html("div");
  bar.style.width = `${clamp(share || 0, 0, 1) * 100}%`;
  return html("td", { class: "meter" }, bar);
}

/** Calls `shapes(width, height, rem)` and shows what it returns. */
function plot(id, shapes) {
  const node = byId(id);
  const { width, height } = node.getBoundingClientRect();
  if (width > 0 && height > 0) put(node, shapes(width, height, rem()).flat(2));
}

const emptyPlot = (id, words) => plot(id, (width, height) => [text(words, width / 2, height / 2, "middle", "empty")]);

function multiples(low, high, step) {
  const first = Math.ceil(low / step);
  return range(clamp(Math.floor(high / step) - first + 1, 0, 100)).map((index) => (first + index) * step);
}

function linearAxis(low, high) {
  const ticks = (most) => {
    const rough = (high - low) / most;
    const decade = 10 ** Math.floor(Math.log10(rough));
    const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough);
    return multiples(low, high, step).map((value) => [value, fixed(value, clamp(-Math.floor(Math.log10(step)), 0, 9))]);
  };
  return { share: (value) => (value - low) / (high - low), ticks };
}

function logAxis(low, high, label) {
  const [from, to] = [Math.log10(low), Math.log10(high)];
  const ticks = (most) => {
    const options = [[1, [1, 2, 5]], [1, [1, 3]], [1, [1]], [Math.ceil((to - from) / most), [1]]].map(([step, factors]) =>
      multiples(Math.floor(from), to, step)
        .flatMap((exponent) => factors.map((factor) => [factor * 10 ** exponent, label(factor, exponent)]))
        .filter(([value]) => value >= low && value <= high),
    );
    return options.find((option) => option.length <= most) ?? options.at(-1);
  };
  return { share: (value) => (Math.log10(value) - from) / (to - from), ticks };
}

/** The grid and labels of a chart, with the functions from values to places. */
function axes(width, height, unit, across, up, { margin = 2.4, caption = "", spacing = 4 } = {}) {
  const [left, right, top, bottom] = [margin * unit, width - 0.5 * unit, 0.5 * unit, height - 1.5 * unit];
  const x = (value) => left + across.share(value) * (right - left);
  const y = (value) => bottom - up.share(value) * (bottom - top);
  const room = right - (caption.length * 0.6 + spacing * 0.3) * unit * Boolean(caption);
  const shapes = [
    up.ticks(Math.max(2, (bottom - top) / unit / 1.7)).flatMap(([value, label]) => [
      line("grid", [left, y(value)], [right, y(value)]),
      text(label, left - 0.4 * unit, y(value), "end"),
    ]),
    across.ticks(Math.max(2, (right - left) / unit / spacing)).flatMap(([value, label]) => [
      !across.named && line("grid", [x(value), top], [x(value), bottom]),
      x(value) <= room && text(label, x(value), bottom + 0.95 * unit),
    ]),
    line("frame", [left, top], [left, bottom], [right, bottom]),
    text(caption, right, bottom + 0.95 * unit, "end"),
  ];
  return { x, y, left, right, top, bottom, shapes: shapes.flat() };
}
