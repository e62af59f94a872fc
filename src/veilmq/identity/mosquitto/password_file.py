"""Reads Mosquitto's `password_file`, in which hashed and plain passwords may be mixed."""

import re

from veilmq.errors import quoted, refused
from veilmq.identity import passwords
from veilmq.identity.mosquitto.findings import BLANKS, Findings, numbered_lines
from veilmq.policy.access.accounts import Password

MAX_PLAIN = 2000
"""Each takes an Argon2 hash while the command waits."""

# Were a damaged hash taken for a password, whoever has seen the file could log in with it.
_LIKE_A_HASH = re.compile(r"^\$|\$\w+\$.*\$|^PBKDF2\$|^\{\w+\}|[A-Za-z0-9+/]{86}")
_LOCKED = re.compile(r"[!*]*|[!*#]+\$.*|x|disabled|locked", re.IGNORECASE)


def read_passwords(text: str, findings: Findings) -> dict[str, Password | str]:
    """Returns each user's hash, or the plain password as text."""
    found: dict[str, Password | str] = {}
    plain = 0
    for number, line in numbered_lines(text):
        with findings.at(f"password file, line {number}"):
            name, _, secret = (part.strip(BLANKS) for part in line.partition(":"))
            if _LOCKED.fullmatch(secret):
                findings.note_here("it gives no password, and is skipped, as in Mosquitto")
                continue
            if not findings.accepts_user(name):
                continue
            password = _password(secret)
            if found.setdefault(name, password) != password:
                raise refused(f"{quoted(name)} already has another password: keep one line")
            if isinstance(password, str):
                findings.note("these users had plain passwords, which are stored hashed and now work", name)
                plain += 1
                if plain == MAX_PLAIN + 1:
                    raise refused(f"an import takes at most {MAX_PLAIN} plain passwords: split the file")
    return found


def imported_hash(hashed: str) -> Password:
    if fault := passwords.problem_with(hashed):
        raise refused(fault)
    return passwords.from_hash(hashed)


def _password(secret: str) -> Password | str:
    if _LIKE_A_HASH.search(secret):
        return imported_hash(secret)
    if ":" in secret:
        raise refused("it has two colons: set this password with `mosquitto_passwd FILE USER`")
    passwords.checked_plain(secret)
    return secret
