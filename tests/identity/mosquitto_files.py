"""Generates Mosquitto's password files, access lists and dynamic security files from a seed."""

import hashlib
from base64 import b64encode

from tests.support.site import PASSWORD

STATE = "$SYS/broker/connection/b/state"
USERS = ["ann", "bob", "c d", "e+"]
OWNER = "owner"
"""This user may do everything, and publishes what the others try to read."""
EVERYTHING = ["#", "$SYS/#", "$x/#"]
LEVELS = ["a", "b", "ann", "c d", "id-ann", "", "%u"]
TOPICS = [
    *filter(None, LEVELS),
    *(f"{first}/{second}" for first in ("a", "ann", "c d", "") for second in LEVELS),
    *("a/b/a", "a/ann/b", "b/bob", "b/id-bob/a", "a/x-ann", "read", "$x", "$x/a", "$x/ann", STATE),
]
ODD_FILTERS = ["#", "#", "+/#", "$SYS/#", STATE, "$SYS/broker/connection/+/state", "$x/#", "$x/+"]

_SALT = b"twelve bytes"
SALT = b64encode(_SALT).decode()
DIGEST = b64encode(hashlib.pbkdf2_hmac("sha512", PASSWORD.encode(), _SALT, 101)).decode()
HASH = f"$7$101${SALT}${DIGEST}"


def topic_filter(random, placeholders=()):
    if random.random() < 0.25:
        return random.choice([*ODD_FILTERS, "$share/g/a/#", "$share/g/#"])
    choices = ["a", "a", "a", "+", "+", *LEVELS[:-1], *placeholders, *placeholders]
    levels = random.choices(choices, k=random.choice([1, 1, 2, 2, 3]))
    return "/".join([*levels, "#"] if random.random() < 0.5 else levels) or "a"


def password_file(random, names):
    forms = ["{}:{}\n", "{} : {} \n", "# a comment\n\n{}:{}\r\n", "no colon\nnobody:\n{}:{}\n"]
    return "".join(random.choice(forms).format(name, HASH) for name in names)


def access_list(random):
    def spaced(*words):
        line = "".join(word + " " * random.choice([1, 1, 1, 3]) for word in words).rstrip()
        return random.choice(["", "", "  "]) + line + random.choice(["", "", " ", "\t", "\r"])

    def rule(keyword):
        text = topic_filter(random, ["%u", "%c", "x-%u"] if keyword == "pattern" else ["%u"])
        access = random.choice(["read", "write", "readwrite", "readwrite", "deny", ""])
        return spaced(keyword, access or ("readwrite" if " " in text else ""), text)

    def block():
        lines = [rule(random.choice(["topic", "topic", "pattern"])) for _ in range(random.randrange(5))]
        return [*lines, random.choice(["", "", "", "# topic #", "topic read", "topic read\ta/#"])]

    lines = block()
    for name in random.choices([*USERS, "stranger", "f:g"], k=random.randrange(6)):
        lines += [spaced("user", name), *block()]
    return "\n".join([*lines, f"user {OWNER}", *(f"topic {one}" for one in EVERYTHING), ""])


def dynsec_client(name, **fields):
    return {"username": name, "password": DIGEST, "salt": SALT, "iterations": 101, **fields}


def acl(kind, topic, allow=True, priority=0):
    return {"acltype": kind, "topic": topic, "allow": allow, "priority": priority}


def dynsec_file(random, placeholders):
    kinds = ["publishClientSend", "publishClientReceive", "subscribePattern"] * 2
    kinds += ["subscribeLiteral", "unsubscribePattern"]

    def place(kind):
        return kind, topic_filter(random, [] if kind == "subscribeLiteral" else placeholders)

    def role(name):
        unique = dict.fromkeys(map(place, random.choices(kinds, k=9)))
        acls = [acl(*one, random.random() < 0.6, random.randrange(-1, 2)) for one in unique]
        return {"rolename": name, "acls": acls}

    def some(key, names, least=0):
        chosen = random.sample(names, random.randint(least, least + 2))
        return [{key: one, **random.choice([{}, {"priority": 0}, {"priority": 5}])} for one in chosen]

    roles = random.sample("pqrs", 4)
    extras = [{}] * 6 + [{"disabled": True}, {"clientid": "id-ann"}]
    clients = [dynsec_client(one, roles=some("rolename", roles), **random.choice(extras)) for one in USERS]
    defaults = ("publishClientSend", "publishClientReceive", "subscribe", "unsubscribe")
    owning = [acl("publishClientSend", one) for one in EVERYTHING]
    return {
        "defaultACLAccess": {name: random.random() < 0.4 for name in defaults},
        "clients": [*clients, dynsec_client(OWNER, roles=[{"rolename": OWNER}])],
        "groups": [
            {"groupname": name, "roles": some("rolename", roles, 1), "clients": some("username", USERS, 2)}
            for name in random.sample("ghi", 3)
        ],
        "roles": [*map(role, roles), {"rolename": OWNER, "acls": owning}],
        **random.choice([{}, {"anonymousGroup": "g"}]),
    }
