"""Verifies a veilmq audit export, as audit-export.md specifies it. It needs only `pip install cryptography`.

Usage: python verify_audit_export.py EXPORT PUBLIC_KEY [CHECKPOINT]...
"""

import json
import re
import sys
from base64 import b64decode
from hashlib import sha256
from itertools import pairwise
from pathlib import Path

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import load_pem_public_key


def require(condition, problem):
    if not condition:
        sys.exit(f"Not intact: {problem}")


def compact(*values):
    return json.dumps(values, separators=(",", ":"), ensure_ascii=False).encode()


def check_signature(key, signature, what, *values):
    message = compact(f"veilmq audit {what}", 1, *values)
    Ed25519PublicKey.from_public_bytes(bytes.fromhex(key)).verify(bytes.fromhex(signature), message)


def check_chain(read, key, links):
    chain = json.loads(read())
    link, start = bytes.fromhex(chain["after_link"]), (chain["chain"] * 10**12, "00" * 32)
    if chain["after"] in links:
        links[chain["after"]] = link
    for number in range(chain["after"] + 1, chain["last"] + 1):
        entry = json.loads(read())
        require(entry["entry"] == number, f"entry {number} is missing")
        digest = (
            sha256(entry["body"].encode()).digest() if "body" in entry else bytes.fromhex(entry["digest"])
        )
        link = sha256(
            link + digest + compact(1, number, entry["at"], entry["kind"], entry["subject"])
        ).digest()
        if number in links:
            links[number] = link
        body = json.loads(entry.get("body", "{}"))
        if entry["kind"] == "counts":
            rows = b"[" + b",".join(read()[:-1] for _ in range(body["rows"])) + b"]"
            require(sha256(rows).hexdigest() == body["digest"], f"entry {number} has other counts")
        if entry["kind"] == "pruned":
            start = body["through"], body["link"]
    require(link.hex() == chain["link"], "a chain differs from its checkpoint")
    check_signature(key, chain["signature"], "checkpoint", chain["last"], chain["at"], chain["link"])
    require(start == (chain["after"], chain["after_link"]), "a chain's start is missing")


def verify(export, key_file, *checkpoint_files):
    kept = [json.loads(Path(name).read_bytes()) for name in checkpoint_files]
    kept += [other for one in kept for other in one.get("others", [])]
    links, whole = {one["number"]: None for one in kept}, sha256()
    with Path(export).open("rb") as file:

        def read():
            whole.update(line := file.readline(1 << 20))
            require(line.endswith(b"\n"), "the end is missing")
            return line

        header = json.loads(read())
        require((header["format"], header["version"]) == ("veilmq audit export", 1), "unknown format")
        keys = [one["key"] for one in header["keys"]]
        trusted = load_pem_public_key(Path(key_file).read_bytes()).public_bytes_raw()
        require(trusted.hex() in keys, "the key is wrong")
        for old, new in pairwise(header["keys"]):
            check_signature(old["key"], new["signature"], "key", new["key"])
        for _ in range(header["chains"]):
            check_chain(read, keys[-1], links)
        end = re.fullmatch(rb'\{"end":"([0-9a-f]{128})"\}\n', file.read(1000))
        require(end, "the last line is missing or changed")
        check_signature(keys[-1], end[1].decode(), "export", whole.hexdigest())
    for one in kept:
        key, signature, link = (b64decode(one[name]) for name in ("public_key", "signature", "link"))
        check_signature(key.hex(), signature.hex(), "checkpoint", one["number"], one["at"], link.hex())
        require(key.hex() in keys and links[one["number"]] == link, "it does not go on from the checkpoint")


if __name__ == "__main__":
    try:
        verify(*sys.argv[1:]) if sys.argv[2:] else sys.exit(__doc__)
    except (InvalidSignature, ValueError, LookupError, TypeError, AttributeError, OSError) as error:
        sys.exit(f"Not intact: {error!r}")
    print("The export is intact.")
