"""Candidates, coincidences and status messages as lines for people to read."""

from pipeline.events.records import Record

_YEAR_S = 365.25 * 86400


def candidate_line(candidate: Record) -> str:
    words = [
        f"#{candidate['seq']}",
        _text(candidate, "utc"),
        _text(candidate, "id"),
        _text(candidate, "kind"),
    ]
    words.append(_number(candidate, "snr", "SNR {:.1f}"))
    if candidate.get("kind") == "wave":
        words += [_position(candidate), "or antipode", _rate(candidate)]
    elif candidate.get("kind") == "impulse":
        words += [
            _number(candidate, "beta_deg", "β {:.1f}°"),
            _number(candidate, "gamma_deg", "γ {:.1f}°"),
        ]
    else:
        words += [_text(candidate, "cause"), _text(candidate, "channel")]
    return _join(words, candidate)


def coincidence_line(coincidence: Record) -> str:
    words = [
        _text(coincidence, "utc"),
        " + ".join(coincidence["ids"]),
        _number(coincidence, "snr", "SNR {:.1f}"),
    ]
    side = _number(coincidence, "side_probability", "this side {:.0%}")
    return _join([*words, _position(coincidence), side, _rate(coincidence)], coincidence)


def status_line(status: Record) -> str:
    return _join(
        ["status", *(_text(status, key) for key in ("antenna", "state", "reason"))], status
    )


def _position(event: Record) -> str:
    parts = (("ra_deg", "RA {:.1f}°"), ("dec_deg", "Dec {:+.1f}°"), ("error90_deg", "±{:.1f}°"))
    return " ".join(_number(event, key, form) for key, form in parts)


def _rate(event: Record) -> str:
    far_hz = event.get("far_hz")
    return f"FAR {far_hz * _YEAR_S:.2g}/yr" if isinstance(far_hz, int | float) else ""


def _number(event: Record, key: str, form: str) -> str:
    return form.format(event[key]) if isinstance(event.get(key), int | float) else ""


def _text(event: Record, key: str) -> str:
    return "" if event.get(key) is None else str(event[key])


def _join(words: list[str], event: Record) -> str:
    flags = event["flags"] if isinstance(event.get("flags"), list) else []
    marks = [*flags, *(mark for mark in ("simulated", "replayed") if event.get(mark))]
    line = "  ".join(filter(None, [*words, *(f"[{mark}]" for mark in marks)]))
    # The text comes from the network, and must not drive the terminal.
    return "".join(character if character.isprintable() else "?" for character in line)
