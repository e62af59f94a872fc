import subprocess

import pytest

from tests.support.mosquitto import Mosquitto
from tests.support.waiting import program


@pytest.fixture
def mosquitto(cleanup, tmp_path):
    """Starts Mosquitto with these lines of configuration, and with `users` if it is to ask for passwords."""

    def start(*lines, users=None):
        passwords = tmp_path / "passwords"
        passwords.touch()
        for name, password in (users or {}).items():
            subprocess.run(
                [program("mosquitto_passwd", "mosquitto"), "-b", passwords, name, password], check=True
            )
        lines = (*lines, f"password_file {passwords}") if users else lines
        return cleanup.enter_context(Mosquitto(tmp_path / "mosquitto", *lines, anonymous=not users))

    return start
