"""A journal's name, which also tells how much it shares with the one that it was restored from.

A new journal has a random name. One that was put back from a copy may have given out numbers since
that copy was made, to candidates that it no longer holds. It therefore takes a new name: the old
one, a full stop, and "N-TOKEN", where N is the last number that both have in common.
"""

import secrets


def new_name() -> str:
    """For a journal that starts at 1."""
    return secrets.token_hex(8)


def name_after_restore(name: str, last_seq: int) -> str:
    """For a copy of the journal `name` that holds its candidates up to `last_seq`."""
    return f"{name}.{last_seq}-{secrets.token_hex(4)}"


def shared_seq(first: str | None, second: str | None) -> int:
    """Up to which number two journals of different names hold the same candidates.

    >>> shared_seq("a1", "a1.170-ff"), shared_seq("a1.170-ff", "a1.90-0c"), shared_seq("a1", "b2")
    (170, 90, 0)
    """
    if first is None or second is None:
        return 0
    first_parts = first.split(".")
    second_parts = second.split(".")
    common = 0
    for one, other in zip(first_parts, second_parts, strict=False):
        if one != other:
            break
        common += 1
    if not common:
        return 0
    forks = [part.partition("-")[0] for part in first_parts[common:] + second_parts[common:]]
    if not all(fork.isascii() and fork.isdigit() and len(fork) < 19 for fork in forks):
        return 0
    return min(map(int, forks), default=0)
