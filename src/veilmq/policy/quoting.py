"""Double quotes say that a level of a filter, or a key of a field, is meant exactly as it is written."""


def is_quoted(part: str) -> bool:
    return len(part) > 1 and part[0] == part[-1] == '"'


def unquoted(path: str, separator: str) -> str:
    return separator.join(part[1:-1] if is_quoted(part) else part for part in path.split(separator))
