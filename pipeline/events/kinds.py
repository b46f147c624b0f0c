"""The words that classify a candidate."""

from typing import Literal, TypeAlias, get_args

Kind: TypeAlias = Literal["wave", "impulse", "glitch"]
"""An impulse is a radial blow to the sphere, or a scalar wave, which looks the same."""

KINDS: tuple[Kind, ...] = get_args(Kind)

Cause: TypeAlias = Literal[
    "wave",
    "blow",
    "creak",
    "kick",
    "spike",
    "step",
    "dropout",
    "slip",
    "gain_change",
    "channel_glitch",
    "unmodelled",
]
"""The hypothesis that names an event. docs/ranking.md describes each."""

CAUSES: tuple[Cause, ...] = get_args(Cause)

INJECTION = "injection"
"""The flag of a candidate that is a test signal."""
