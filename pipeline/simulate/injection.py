"""What to inject, and the truth about it."""

from typing import Annotated, Any, Literal, TypeAlias

import msgspec

from pipeline.errors import InputError
from pipeline.physics.antenna import Positive
from pipeline.simulate.conditions import Seconds

MAX_DURATION_S = 0.5
Cause: TypeAlias = Literal["wave", "blow", "kick", "spike", "junk", "creak", "step", "glitch"]
Shape: TypeAlias = Literal["burst", "sine_gaussian", "ringdown"]
Duration = Annotated[float, msgspec.Meta(ge=1e-6, le=MAX_DURATION_S)]
Snr = Annotated[float, msgspec.Meta(gt=0, le=1e9)]


class Injection(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """One event. A direction or channel that is left out is drawn from the simulator's seed."""

    time_s: Seconds
    """Of the peak, or a ring-down's start, from the start of the stream.

    With `ra_deg`, at the Earth's centre.
    """
    snr: Snr = 20.0
    """Optimal, over `search.band_hz`, in the noise of that moment.

    `strain` or `impulse_newton_s` overrides it.
    """
    cause: Cause = "wave"
    shape: Shape = "burst"
    frequency_hz: Positive | None = None
    """By default the middle of the band."""
    duration_s: Duration | None = None
    """τ in exp(-t²/τ²), or exp(-t/τ) for a ring-down.

    By default 10 ms, and at most 0.2 ms for a burst. A step decays in it, by default in 0.1 s.
    """
    axis: tuple[float, float, float] | None = None
    """In the lab: towards the source, or to where the blow lands."""
    ra_deg: float | None = None
    dec_deg: Annotated[float, msgspec.Meta(ge=-90, le=90)] | None = None
    polarization_deg: float = 0.0
    """Turns the plus axis about the direction of the source, from `wave_frame` in the lab or, with
    `ra_deg`, ICRS.
    """
    ellipticity: Annotated[float, msgspec.Meta(ge=-1, le=1)] = 0.0
    """h+ goes as cos and h× as this times sin."""
    phase_deg: float = 0.0
    scalar_fraction: Annotated[float, msgspec.Meta(ge=0, le=1)] = 0.0
    """The breathing amplitude's share of the squared strain."""
    strain: Positive | None = None
    impulse_newton_s: float | None = None
    channel: str | None = None
    """Of a kick, a spike, a step or a glitch."""
    witness: str | None = None
    """An auxiliary channel that sees a pulse of `witness_sigma` at the same time."""
    witness_sigma: float = 30.0
    waveform: Any = None
    """In place of `shape`: rows h+, h× and optionally breathing, or one row for a glitch.

    `time_s` is their peak.
    """
    waveform_rate_hz: Positive | None = None
    """By default the stream's, unless its samples are complex."""
    pattern: tuple[float, float, float, float, float] | None = None
    """Of a creak: its force on g1..g5, at any scale."""
    marked: bool = False
    """Whether the frames about it say `injection`, as those about a test signal do."""

    def __post_init__(self) -> None:
        if (self.ra_deg is None) != (self.dec_deg is None):
            raise InputError("ra_deg and dec_deg go together")
        if self.axis is not None and (self.ra_deg is not None or not any(self.axis)):
            raise InputError("axis must be a direction, given in place of ra_deg and dec_deg")
        if self.pattern is not None and not any(self.pattern):
            raise InputError("pattern must not be all zeros")
        allowed = {
            "strain": ("wave",),
            "waveform": ("wave", "glitch"),
            "pattern": ("creak",),
            "ra_deg": ("wave",),
            "axis": ("wave", "blow"),
            "impulse_newton_s": ("blow", "kick", "creak"),
            "channel": ("kick", "spike", "step", "glitch"),
        }
        for key, causes in allowed.items():
            if getattr(self, key) is not None and self.cause not in causes:
                raise InputError(
                    f"{key} is for a {' or a '.join(causes)}, not for cause = {self.cause!r}"
                )


class Truth(msgspec.Struct, omit_defaults=True):
    """What was injected, in a candidate's terms. What does not apply to the cause is None."""

    gps_ns: int
    """At the sphere."""
    kind: Literal["wave", "impulse", "glitch"]
    cause: Cause
    snr: float = 0.0
    axis: tuple[float, float, float] | None = None
    """The true end, which may be below the horizon. So are the four angles."""
    beta_deg: float | None = None
    gamma_deg: float | None = None
    ra_deg: float | None = None
    dec_deg: float | None = None
    direction_bound_deg: float | None = None
    """The Cramér-Rao bound on the rms error, with time, amplitudes and phases unknown."""
    geocentre_gps_ns: int | None = None
    shape: Shape | Literal["waveform"] | None = None
    frequency_hz: float | None = None
    duration_s: float | None = None
    strain: float | None = None
    scalar_strain: float | None = None
    plus_axis: tuple[float, float, float] | None = None
    ellipticity: float | None = None
    impulse_newton_s: float | None = None
    channel: str | None = None
    witness: str | None = None
    marked: bool = False
