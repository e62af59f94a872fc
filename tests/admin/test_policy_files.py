"""A policy file loosens nothing unasked, and brings no erased id back."""

import os
import pty
import subprocess

import pytest

from tests.support.process import veilmq

BASE = """version = 1
templates = ["fleet/{subject}/#"]
purposes = [{path = "ads", basis = "consent"}]
reservations = [{filter = "fleet/#", allow = ["ads"], prohibit = ["ads/profiling"]}]
views = [{filter = "fleet/#", purpose = "ads", drop = ["name"], round = {lat = 2}}]
"""
LOOSER = {
    "the template fleet/{subject}/# goes": ('templates = ["fleet/{subject}/#"]', ""),
    "ads rests on contract": ('"consent"', '"contract"'),
    "no longer prohibits ads/profiling": ('"ads/profiling"', ""),
    "for ads passes more": ("lat = 2", "lat = 3"),
    "for ads goes": ("views =", "# views ="),
}


def test_each_loosening_needs_a_yes_and_a_tightening_none(fleet):
    fleet.api("POST", "policy/import", {"toml": BASE})
    before = fleet.api("GET", "policy")
    for words, edit in LOOSER.items():
        refusal = fleet.refusal("POST", "policy/import", {"toml": BASE.replace(*edit)})
        assert (words in refusal, "--yes" in refusal, fleet.api("GET", "policy")) == (True, True, before)
    assert fleet.api("POST", "policy/import", {"toml": BASE.replace("lat = 2", "lat = 1")})["loosens"] == []


@pytest.mark.slow
def test_the_command_asks_on_a_terminal_and_refuses_elsewhere(fleet, tmp_path, cleanup):
    def apply(*flags, stdin=subprocess.DEVNULL):
        done = veilmq("policy", "apply", file, *flags, "--data", fleet.data, stdin=stdin)
        return done.returncode, "[y/N]" in done.stderr, len(fleet.api("GET", "subjects/templates"))

    (file := tmp_path / "policy.toml").write_text("version = 1\n")
    keyboard, terminal = pty.openpty()
    for descriptor in keyboard, terminal:
        cleanup.callback(os.close, descriptor)
    fleet.publish("fleet/ann/km", "hers", retain=True)
    assert apply() == (1, False, 1)
    for answer, expected in (b"\n", (1, True, 1)), (b"y\n", (0, True, 0)):
        os.write(keyboard, answer)
        assert apply(stdin=terminal) == expected
    assert fleet.received(fleet.reader_for("ads")) == []
    fleet.api("PUT", "subjects/templates", {"template": "fleet/{subject}/#"})
    assert apply("--yes", stdin=terminal) == (0, False, 0)


def test_a_file_from_before_an_erasure_does_not_bring_the_id_back(fleet):
    fleet.admin.grant("annika", "ads")
    fleet.admin.erase("annika")
    for rule in (
        'reservations = [{filter = "fleet/annika/#", allow = ["ads"]}]',
        'views = [{filter = "fleet/annika/loc", purpose = "ads", keep = ["km"]}]',
        'users = [{name = "annika"}]',
        'users = [{name = "car", publish = ["fleet/annika/#"]}]',
    ):
        for templates in 'templates = ["fleet/{subject}/#"]', "":
            body = {"toml": f"version = 1\n{templates}\n{rule}\n", "yes": True}
            assert "has been erased" in fleet.refusal("POST", "policy/import", body)
    assert fleet.files_holding("annika") == []
