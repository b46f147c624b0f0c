// Where the views get their data: the service's routes, or the report that came with the document.

const PAGE_ROWS = 50;
const ON_A_MAP = 20;
const PATIENCE_MS = 3000;
const SKYMAP_PATIENCE_MS = 120000;

async function ask(route, parameters = {}, patience = PATIENCE_MS) {
  const query = new URLSearchParams(Object.entries(parameters).filter(([, value]) => value));
  // A relative address, so that the page also works under a prefix behind a proxy.
  const reply = await fetch(`api/${route}?${query}`, { signal: AbortSignal.timeout(patience) }).catch(() => {
    throw new Error("the service does not answer");
  });
  if (!reply.ok) throw new Error((await reply.json().catch(() => ({}))).error ?? `status ${reply.status}`);
  return reply;
}

function serviceSource() {
  const json = async (route, parameters) => (await ask(route, parameters)).json();
  const list = async (parameters) => {
    const page = await json("candidates", parameters);
    return { candidates: page.candidates, next: page.next_before_seq };
  };
  return {
    live: true,
    status: () => json("status"),
    sensitivity: () => json("sensitivity"),
    spectra: () => json("spectra"),
    timeline: (span) => json("timeline", { span_s: span }),
    page: (kind, order, cursor) => list({ kind, before_seq: cursor, limit: PAGE_ROWS }),
    mapped: (kind) => list({ kind, limit: ON_A_MAP }),
    latest: () => list({ limit: 1 }),
    candidateText: async (seq) => (await ask("candidate", { seq })).text(),
    skymap: async (seq) => [await (await ask("skymap", { seq }, SKYMAP_PATIENCE_MS)).blob(), "fits"],
    waveform: async (seq) => (await ask("waveform", { seq }, SKYMAP_PATIENCE_MS)).json(),
    strain: async (seq) => (await ask("strain", { seq }, SKYMAP_PATIENCE_MS)).blob(),
  };
}

const unpacked = (base64) => new Blob([Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0))]);

function reportSource(report) {
  const list = (kind, order, start, count) => {
    const all = report.briefs.filter((brief) => !kind || brief.kind === kind).sort((a, b) => b[order] - a[order]);
    return { candidates: all.slice(start, start + count), next: start + count < all.length ? start + count : null };
  };
  const fail = (words) => {
    throw new Error(words);
  };
  return {
    live: false,
    status: async () => report.status,
    sensitivity: async () => report.sensitivity,
    spectra: async () => report.spectra,
    timeline: async () => report.timeline,
    page: async (kind, order, cursor) => list(kind, order, cursor ?? 0, PAGE_ROWS),
    mapped: async (kind) => list(kind, "snr", 0, ON_A_MAP),
    latest: async () => list("", "seq", 0, 1),
    candidateText: async (seq) => report.lines[seq] ?? fail("This report does not list it. A larger --most lists more."),
    skymap: async (seq, id) => {
      const packed = report.skymaps[seq] ?? fail(`Not in this report. Run: spherewatch skymap ${report.status.source} ${id} --out map.fits`);
      return [unpacked(packed), "fits.gz"];
    },
    waveform: async (seq) => report.waveforms[seq]?.drawing ?? fail("not in this report; see --recording and --waveforms"),
    strain: async (seq) => unpacked(report.waveforms[seq].file),
  };
}
