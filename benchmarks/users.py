"""Gives veilmq and Mosquitto the same users, and logs many of them in at once."""

import asyncio
import hashlib
import os
import sys
import time
from base64 import b64encode
from contextlib import suppress
from functools import cache

from benchmarks import servers
from veilmq.cli.common import call
from veilmq.identity.passwords import new_password
from veilmq.mqtt.encode import encode
from veilmq.mqtt.packets import Connect

PASSWORD = "benchmark"
PATTERN = "pattern readwrite devices/%u/#\npattern readwrite fleet/#\n"
MOSQUITTO_ROUNDS = 101
"""What `mosquitto_passwd` 2.0 uses. That version cannot read Argon2."""
TIMEOUT = 300
RETRY_PAUSE = 1


def names(count):
    return [f"device-{number}" for number in range(count)]


@cache
def argon2_hash():
    """One serves all users. The server still works it out anew for each, and keeps a copy for each."""
    return new_password(PASSWORD.encode()).hash


def mosquitto_hash():
    salt = os.urandom(12)
    digest = hashlib.pbkdf2_hmac("sha512", PASSWORD.encode(), salt, MOSQUITTO_ROUNDS)
    return f"$7${MOSQUITTO_ROUNDS}${b64encode(salt).decode()}${b64encode(digest).decode()}"


def password_file(users, hashed):
    return "".join(f"{name}:{hashed}\n" for name in users)


def own_topics(users):
    return "".join(
        f"user {name}\ntopic write devices/{name}/up\ntopic read devices/{name}/down\n" for name in users
    )


def move_in(data, users, acl=PATTERN):
    """Gives the seconds that the import took."""
    body = {"mosquitto_passwords": password_file(users, argon2_hash()), "mosquitto_acl": acl}
    began = time.monotonic()
    call(data, "POST", "users/import", body)
    return time.monotonic() - began


def mosquitto_with(folder, users):
    (folder / "passwords").write_text(password_file(users, mosquitto_hash()))
    (folder / "acl").write_text(PATTERN)
    for name in "passwords", "acl":
        (folder / name).chmod(0o600)
    files = f"password_file {folder}/passwords", f"acl_file {folder}/acl"
    return servers.mosquitto("set_tcp_nodelay true", "allow_anonymous false", *files)


def log_in(server, users):
    """Gives the seconds until the last one is in, and how many attempts failed on the way."""
    writers, failures = [], []

    async def device(name):
        while True:
            with suppress(OSError, asyncio.IncompleteReadError):
                reader, writer = await asyncio.open_connection("127.0.0.1", server.port)
                writers.append(writer)
                connect = Connect(name, username=name, password=PASSWORD.encode())
                writer.write(encode(connect, connect.version))
                _, length = await reader.readexactly(2)
                if (await reader.readexactly(length))[1] == 0:
                    return
                writer.close()
            failures.append(name)
            await asyncio.sleep(RETRY_PAUSE)

    async def storm():
        began = time.monotonic()
        try:
            await asyncio.wait_for(asyncio.gather(*map(device, users)), TIMEOUT)
            return time.monotonic() - began, len(failures)
        except TimeoutError:
            sys.exit(f"{server.name} did not let everyone in within {TIMEOUT} seconds")
        finally:
            for writer in writers:
                writer.close()

    return asyncio.run(storm())
