"""This module keeps untrusted text from becoming a formula in a spreadsheet."""

_FORMULA_STARTS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")


def as_cell(text: str) -> str:
    """Escapes control characters too, since a CSV file may be printed on a terminal."""
    shown = "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)
    return f"'{shown}" if text.lstrip().startswith(_FORMULA_STARTS) else shown
