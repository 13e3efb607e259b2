"""Define a user's step. Releases have stored the digest of its code, so it must stay as it is."""

OFFSET = 0.5


def shifted(x, *, gain: float = 2.0):
    return gain * x + OFFSET, {"largest": abs(x).max(axis=-1)}
