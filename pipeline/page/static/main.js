// Keeps what is known, asks for more, and answers the mouse and the keyboard.

const POLL_MS = 1000;
const LINGER_MS = 300;
const embedded = JSON.parse(byId("data").textContent);
const source = embedded.report ? reportSource(embedded.report) : serviceSource();
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

const view = { span: "600", kind: "", order: "seq", cursors: [null], seq: null };
const held = { status: null, heardAt: null, lost: false, candidate: null, text: "", note: "", drawing: null, undrawn: "" };
const failures = new Map();

/** Something that is fetched again whenever its key changes. */
const feed = (name, key, load) => ({ name, key, load, value: null, loadedKey: null });
const every = (seconds) => source.live && Math.floor(performance.now() / 1000 / seconds);
const news = () => [held.status.journal, held.status.last_seq];
const feeds = {
  page: feed("Table", () => [news(), view.kind, view.order, view.cursors], () => source.page(view.kind, view.order, view.cursors.at(-1))),
  latest: feed("Last heard", news, source.latest),
  waves: feed("Sky map", news, () => source.mapped("wave")),
  blows: feed("Blows", news, () => source.mapped("impulse")),
  timeline: feed("SNR chart", () => [every(1), view.span], () => source.timeline(view.span)),
  curve: feed("Sensitivity", () => [every(held.status.state === "observing" ? 5 : 2), held.status.state], source.sensitivity),
  spectra: feed("Spectra", () => [every(5), held.status.state], source.spectra),
};

const drawn = new Map();

/** Draws a view if what it shows has changed. One that fails must not freeze the others, nor go unnoticed. */
function redraw(name, draw, ...inputs) {
  if (drawn.get(name)?.every((input, at) => input === inputs[at])) return;
  try {
    draw(...inputs);
    drawn.set(name, inputs);
    failures.delete(name);
  } catch (error) {
    failures.set(name, String(error));
    console.error(error);
  }
}

function render() {
  const { status, candidate } = held;
  const timeline = feeds.timeline.value;
  if (held.lost) {
    const since = held.heardAt && `No answer for ${duration((Date.now() - held.heardAt) / 1000)}. What is shown is out of date.`;
    showState("lost", since || "No answer from the service.", status?.antenna);
  } else if (status) {
    showState(status.state, reasonOf(status, timeline), status.antenna);
  }
  for (const [id, value] of [["spans", view.span], ["kinds", view.kind], ["orders", view.order]]) {
    for (const button of byId(id).children) button.setAttribute("aria-pressed", button.value === value);
  }
  if (!status) return;
  const current = ["observing", "warming", "report"].includes(status.state);
  const which = source.live ? "latest" : "loudest";
  const unseen = status.state === "no_antenna";
  const curve = unseen ? null : feeds.curve.value;
  const [waves, blows] = [feeds.waves.value, feeds.blows.value];
  const absence = (page, things) => (!page ? "" : page.next ? `No ${things} since No. ${page.next}` : `No ${things}`);
  const unmeasured = { warming: "Learning the noise", recovering: "Learning the noise again", no_antenna: "None: the antenna is not seen" }[status.state] ?? "Not measured";
  for (const show of [showMasthead, showLatency, showChannels]) redraw(show.name, show, status);
  redraw("Duty cycle", showDuty, timeline);
  redraw("Best sensitivity", showBest, curve, current);
  redraw("Latest candidate", showHeard, status, feeds.latest.value?.candidates[0], waves?.candidates);
  redraw("Candidate", showDetail, view.seq, candidate, held.note);
  redraw("Reconstruction", showWaveform, candidate, held.drawing, held.undrawn);
  redraw("Rows", showTable, feeds.page.value, view.cursors.length, status, timeline, view.seq);
  redraw("Chart", drawTimeline, timeline, status.snr_threshold, view.seq);
  redraw("Curve", drawSensitivity, curve, current, unmeasured);
  redraw("Channel spectra", drawSpectra, feeds.spectra.value, status.channel_unit, current || unseen);
  redraw("Sky", (page) => drawSky(page?.candidates ?? [], candidate, which, absence(page, "waves")), waves, candidate);
  redraw("Sphere", (page) => drawSphere(page?.candidates ?? [], candidate, status, which, absence(page, "blows")), blows, candidate);
  showNotices(status, held.lost ? [] : failures);
}

let refreshing = false;

/** One request at a time, so that a page holds few of the service's connections. */
async function refresh() {
  if (refreshing || !held.status) return;
  refreshing = true;
  const asked = JSON.stringify(view);
  for (const item of Object.values(feeds)) {
    const key = JSON.stringify(item.key());
    if (key === item.loadedKey || held.lost) continue;
    try {
      item.value = await item.load();
      item.loadedKey = key;
      failures.delete(item.name);
    } catch (error) {
      failures.set(item.name, error.message);
    }
  }
  refreshing = false;
  render();
  if (JSON.stringify(view) !== asked) refresh();
}

async function poll() {
  try {
    // A connection that the service closed for idleness fails once, and that is no loss of the service.
    const status = await source.status().catch((error) => (Date.now() - held.heardAt < PATIENCE_MS ? source.status() : Promise.reject(error)));
    if (source.live && status.page_version !== embedded.version) return location.reload();
    const renumbered = held.status && held.status.journal !== status.journal;
    if (held.lost) {
      failures.clear();
      drawn.clear();
    }
    Object.assign(held, { status, heardAt: Date.now(), lost: false });
    if (renumbered) {
      view.cursors = [null];
      choose(null);
    }
  } catch {
    held.lost = true;
  }
  render();
  refresh();
}

function remember() {
  const kept = [["span", source.live && view.span !== "600" && view.span], ["seq", view.seq]].filter(([, value]) => value);
  history.replaceState(null, "", kept.length ? `#${new URLSearchParams(kept)}` : location.href.split("#")[0]);
}

async function choose(seq) {
  view.seq = seq;
  remember();
  let found = { candidate: null, text: "", note: "" };
  try {
    const text = seq === null ? "" : await source.candidateText(seq);
    if (text) found = { candidate: { ...JSON.parse(text), seq }, text, note: "" };
  } catch (error) {
    found.note = error.message;
  }
  if (view.seq !== seq) return;
  Object.assign(held, found, { drawing: null, undrawn: "Reconstructing the strain…" });
  render();
  if (seq !== null) byId("detail").scrollIntoView({ block: "nearest" });
  if (found.candidate?.kind === "wave") reconstruct(found.candidate);
}

async function reconstruct(candidate) {
  // The service starts a process for each, so none is asked for while the arrow keys pass over it.
  if (source.live) await pause(LINGER_MS);
  if (held.candidate !== candidate) return;
  const made = await source.waveform(candidate.seq).then(
    (drawing) => ({ drawing }),
    (error) => ({ undrawn: `No reconstruction: ${error.message}.` }),
  );
  if (held.candidate !== candidate) return;
  Object.assign(held, made);
  render();
}

function close() {
  const opener = byId("rows").querySelector(".chosen button");
  choose(null);
  opener?.focus();
}

function save(blob, id, suffix) {
  const address = URL.createObjectURL(blob);
  html("a", { href: address, download: `${id.replace(/[^\w.-]/g, "_")}.${suffix}` }).click();
  setTimeout(() => URL.revokeObjectURL(address), 60000);
}

/** `make(seq, id)` gives the open candidate's file and its suffix. */
async function download(waiting, make) {
  const { seq, id } = held.candidate;
  const say = (note) => {
    if (view.seq === seq) held.note = note;
    render();
  };
  say(waiting);
  try {
    const [blob, suffix] = await make(seq, id);
    save(blob, id, suffix);
    say("");
  } catch (error) {
    say(error.message);
  }
}

function change(changes) {
  Object.assign(view, changes);
  if (changes.cursors) byId("rows-scroll").scrollTop = 0;
  remember();
  render();
  refresh();
}

function followAddress() {
  const wanted = new URLSearchParams(location.hash.slice(1));
  if ([...byId("spans").children].some((button) => button.value === wanted.get("span"))) view.span = wanted.get("span");
  choose(/^[1-9]\d{0,14}$/.test(wanted.get("seq")) ? Number(wanted.get("seq")) : null);
}

function listen() {
  const click = (id, act) => byId(id).addEventListener("click", (event) => event.target.closest("button") && act(event.target.value));
  click("spans", (span) => change({ span }));
  click("kinds", (kind) => change({ kind, cursors: [null] }));
  click("orders", (order) => change({ order, cursors: [null] }));
  click("previous", () => view.cursors.length > 1 && change({ cursors: view.cursors.slice(0, -1) }));
  click("next", () => {
    const next = feeds.page.value?.next;
    if (next && next !== view.cursors.at(-1)) change({ cursors: [...view.cursors, next] });
  });
  click("close", close);
  click("get-json", () => save(new Blob([held.text, "\n"]), held.candidate.id, "json"));
  click("get-skymap", () => download("Making the sky map…", source.skymap));
  click("get-strain", () => {
    const { suffix } = held.drawing;
    download("Making the file…", async (seq) => [await source.strain(seq), suffix]);
  });
  // A chart may be redrawn between the press and the release, and then there is no click.
  for (const [type, within] of [["pointerdown", "svg [data-seq]"], ["click", "tr[data-seq]"]]) {
    document.addEventListener(type, (event) => {
      const picked = event.target.closest(within);
      if (picked && !event.button) choose(Number(picked.dataset.seq));
    });
  }
  document.addEventListener("keydown", (event) => {
    if (event.key === "Escape" && view.seq !== null) close();
    const row = event.target.closest("#rows tr");
    const next = row && { ArrowDown: row.nextElementSibling, ArrowUp: row.previousElementSibling }[event.key];
    if (!next) return;
    event.preventDefault();
    next.querySelector("button").focus();
    if (view.seq !== null) choose(Number(next.dataset.seq));
  });
  addEventListener("hashchange", followAddress);
  const resized = new ResizeObserver(() => {
    drawn.clear();
    requestAnimationFrame(render);
  });
  for (const frame of document.querySelectorAll(".plot, #spectra")) resized.observe(frame);
}

async function start() {
  byId("spans").hidden = !source.live;
  byId("orders").hidden = source.live;
  listen();
  followAddress();
  do {
    await poll().catch((error) => showState("lost", `This page has failed: ${error}`));
    await pause(POLL_MS);
  } while (source.live);
}

start();
