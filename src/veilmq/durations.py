"""Lengths of time in words, for the command line and the console."""

_UNITS = ("day", 86_400), ("hour", 3600), ("minute", 60), ("second", 1)


def presence(offline_seconds: int | None) -> str:
    """Says whether a client is connected, or else roughly how long it has been offline."""
    if offline_seconds is None:
        return "connected"
    unit, length = next((pair for pair in _UNITS if offline_seconds >= pair[1]), _UNITS[-1])
    count = offline_seconds // length
    return f"offline for {count} {unit if count == 1 else f'{unit}s'}"
