// The table of candidates.

function whereText(candidate, names) {
  if (candidate.kind === "glitch") return causeText(candidate, names);
  const place =
    candidate.kind === "wave"
      ? `RA ${fixed(candidate.ra_deg, 0)}° Dec ${fixed(candidate.dec_deg, 0)}°`
      : `θ ${fixed(candidate.beta_deg, 0)}° φ ${fixed(azimuthOf(candidate), 0)}°`;
  return `${place} ${errorText(candidate.error90_deg)}`;
}

function rowOf(candidate, today, names) {
  const { seq, kind, utc, flags } = candidate;
  const look = lookOf(candidate);
  const flagged = flags.map(flagText).join(", ");
  const rate = kind === "wave" ? falseAlarms(candidate.far_hz) + (candidate.far_extrapolated ? "*" : "") : "";
  return html(
    "tr",
    { class: `${kind} ${look}`, "data-seq": seq },
    html("td", { class: "number" }, html("button", { "aria-label": `Open candidate ${seq}` }, String(seq))),
    html("td", { title: utc }, utc.startsWith(today) ? utc.slice(11, 21) : dateAndTime(utc).slice(utc.startsWith(today.slice(0, 4)) ? 5 : 0)),
    html("td", { title: nameOf(candidate) }, icon(kind, look), look === "injection" ? LOOKS.injection : KINDS[kind]),
    html("td", { class: "number" }, snrText(candidate.snr)),
    html("td", {}, whereText(candidate, names)),
    html("td", { class: "number" }, rate),
    html("td", { class: "flagged", title: flagged }, flagged && html("span", { role: "img", "aria-label": flagged }, "⚑")),
  );
}

/** Rows that stay are not rebuilt, so the focus and the scroll position survive an update. */
function showRows(candidates, today, chosenSeq, names) {
  const body = byId("rows");
  const keyOf = (candidate) => `${candidate.seq} ${candidate.id} ${today}`;
  const wanted = new Set(candidates.map(keyOf));
  for (const row of [...body.children]) if (!wanted.has(row.dataset.key)) row.remove();
  const kept = new Map([...body.children].map((row) => [row.dataset.key, row]));
  candidates.forEach((candidate, at) => {
    const row = kept.get(keyOf(candidate)) ?? filled(rowOf(candidate, today, names), { "data-key": keyOf(candidate) }, []);
    if (body.children[at] !== row) body.insertBefore(row, body.children[at] ?? null);
    row.classList.toggle("chosen", candidate.seq === chosenSeq);
    row.querySelector("button").setAttribute("aria-expanded", candidate.seq === chosenSeq);
  });
  // The table is one stop for the Tab key, and the arrow keys move within it.
  const buttons = [...body.querySelectorAll("button")];
  const stop = buttons.includes(document.activeElement) ? document.activeElement : (body.querySelector(".chosen button") ?? buttons[0]);
  for (const button of buttons) button.tabIndex = button === stop ? 0 : -1;
}

function showTable(page, pageNumber, status, timeline, chosenSeq) {
  const candidates = page?.candidates ?? [];
  const today = (status.now_utc ?? (timeline ? isoOfUnix(unixOfGps(timeline.end_gps_s, timeline)) : "")).slice(0, 10);
  showRows(candidates, today, chosenSeq, status.channels.map((channel) => channel.name));
  byId("previous").setAttribute("aria-disabled", pageNumber === 1);
  byId("next").setAttribute("aria-disabled", !page?.next);
  const cut = Object.values(status.counts ?? {}).some((count) => count > status.most_of_a_kind);
  const notes = [
    page && !candidates.length && (page.next ? `None back to No. ${page.next}. Press › to look further.` : "No candidates."),
    pageNumber > 1 && `Page ${pageNumber}${status.state === "report" ? "." : ": new candidates appear on page 1."}`,
    cut && `Only the ${status.most_of_a_kind} loudest of each kind are listed.`,
    candidates.some((c) => c.kind !== "glitch") && "A source may lie directly opposite.",
    candidates.some((c) => c.kind === "wave" && c.far_extrapolated) && "* Beyond the measured background.",
  ];
  put(byId("table-note"), notes.filter((note) => note).join(" "));
}
