"""The words that classify a candidate."""

from typing import Literal, TypeAlias, get_args

Kind: TypeAlias = Literal["wave", "impulse", "glitch"]
"""An impulse is a radial blow to the sphere, or a scalar wave, which looks the same."""

KINDS: tuple[Kind, ...] = get_args(Kind)
