import pytest

from veilmq.bridge.state import CONNECTED, STANDBY, BridgeState, is_run_by
from veilmq.config.loading import load_settings
from veilmq.errors import SettingsError

BRIDGE = '[[bridges]]\nname = "cloud"\nurl = "mqtt://cloud.example"\n'
OUT = BRIDGE + 'purpose = "p"\nout = ["a/#"]\n'


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (BRIDGE, "would carry nothing"),
        (BRIDGE + 'out = "a/#"', "with purpose"),
        (BRIDGE + 'inn = ["a/#"]', "Did you mean 'in'"),
        (BRIDGE + 'in = ["a/#/b"]', "bridges.0.in"),
        (BRIDGE + 'in = ["#"]\nremote_prefix = "home1"', "end remote_prefix with /"),
        (OUT + 'local_prefix = "b/"', "does not start with local_prefix"),
        (OUT + 'remote_prefix = "+/"', "no start of a topic"),
        (OUT + 'ca_file = "ca.pem"', "not encrypted"),
        (OUT + 'password = "hunter2"', "no user"),
        (OUT.replace("//", "//me:hunter2@"), "apart from the URL"),
        (OUT + OUT, "two bridges have the name"),
        (OUT + BRIDGE.replace('"cloud"', '"back"') + 'in = ["+/x"]', "'a/x' round in a circle"),
    ],
)
def test_a_faulty_bridge_is_refused_with_the_cause(tmp_path, text, cause):
    (tmp_path / "veilmq.toml").write_text(text)
    with pytest.raises(SettingsError, match=cause) as refusal:
        load_settings(tmp_path / "veilmq.toml", {})
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("states", "runner"),
    [
        ({0: STANDBY, 1: STANDBY}, 0),
        ({0: STANDBY, 1: CONNECTED}, 1),
        ({1: CONNECTED, 2: CONNECTED}, 1),
        ({0: None, 1: STANDBY}, 1),
    ],
)
def test_one_gateway_runs_a_bridge(states, runner):
    gateways = {at: [BridgeState(name="cloud", state=state)] if state else [] for at, state in states.items()}
    assert [at for at in states if is_run_by(at, "cloud", gateways)] == [runner]
