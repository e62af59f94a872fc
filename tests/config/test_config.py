import pytest

from veilmq.config.loading import load_settings
from veilmq.errors import SettingsError

CLEAN = 'port = 1\nmode = "hybrid"\n\n[limits]\nqueue_messages = 5\n'


@pytest.fixture
def load(tmp_path):
    def load(content, **flags):
        path = tmp_path / "veilmq.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_settings(path, flags)

    return load


def test_flags_win_over_variables_and_those_over_the_file(load, monkeypatch):
    monkeypatch.setenv("VEILMQ_PORT", "2")
    monkeypatch.setenv("VEILMQ_HTTP_PORT", "2")
    monkeypatch.setenv("VEILMQ_LIMITS__SUBSCRIPTIONS", "7")
    monkeypatch.setenv("VEILMQ_ANONYMOUS__PUBLISH", "a/#, b")
    settings = load(CLEAN, http_port=3, host=None)
    assert (settings.mode, settings.port, settings.http_port) == ("hybrid", 2, 3)
    assert (settings.limits.queue_messages, settings.limits.subscriptions) == (5, 7)
    assert settings.anonymous.publish == ["a/#", "b"]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.upper(),
        CLEAN.replace("_", "-").replace("= 1", '= "1"'),
    ],
)
def test_a_file_as_people_save_it(load, content):
    assert load(content) == load(CLEAN)


def test_a_path_in_the_file_is_relative_to_the_file(load, tmp_path):
    assert load('data = "state"').data == tmp_path / "state"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("prot = 1", "Did you mean 'port'"),
        ("allow_without_reservations = false", "Did you mean 'allow_without_reservation'"),
        ("[limit]\npacket_size = 1000", "Did you mean 'limits.packet_size'"),
        ("[limits]\nport = 1", "Did you mean 'port'"),
        ("port = 1\nPort = 2", "sets port twice"),
        ("port = true", r"port \(from .*veilmq.toml\): give a number"),
        ("port = 70000", "less than or equal to 65535"),
        ('mode = "strict"', "'publish', 'hybrid' or 'subscribe'"),
        ("mode = hybrid", "not valid TOML.*line 1"),
        ("[limits]\nsubscriptions = 0", "subscriptions must be at least 1"),
        ('[syntax]\nopen = "|"', "must differ"),
        ('[anonymous]\npublish = ["a/#/b"]', "not a topic filter"),
        (b"host = '\xe9'", "save it as UTF-8"),
    ],
)
def test_a_mistake_is_named(load, content, message):
    with pytest.raises(SettingsError, match=message):
        load(content)


def test_a_mistyped_variable_names_the_nearest(monkeypatch):
    monkeypatch.setenv("VEILMQ_HTTP_PROT", "1")
    with pytest.raises(SettingsError, match="Did you mean VEILMQ_HTTP_PORT"):
        load_settings(None, {})
