import json
import subprocess

import pytest

from tests.support.process import VEILMQ, veilmq
from tests.support.waiting import DEADLINE
from veilmq.demo import tokens
from veilmq.errors import VeilmqError
from veilmq.policy.access.directory import Directory


@pytest.mark.slow
def test_the_authority_runs_alone_and_commands_find_it(cleanup, tmp_path):
    def run(line, status=0):
        done = veilmq(*line.split(), "--data", tmp_path)
        assert done.returncode == status, done
        return done.stdout + done.stderr

    words = [*VEILMQ, "authority", "serve", "--http-port", "0", "--data", str(tmp_path)]
    server = cleanup.enter_context(subprocess.Popen(words, stdout=subprocess.PIPE, text=True))
    cleanup.callback(server.kill)
    assert any(line.startswith("ready on http://127.0.0.1:") for line in server.stdout)
    run("user add ann --password sunshine")
    add = "authority service add power --topic solar/power --action subscribe"
    assert "name the provider" in run(add, 1)
    run(f"{add} --provider north --url mqtts://north.example")
    run(f"{add} --provider south --url wss://south.example/mqtt")
    assert "--provider" in run("authority rule add power --consumer ann", 2)
    assert "--anyone" in run("authority rule add power --provider south", 2)
    assert "no user 'bob'" in run("authority rule add power --provider south --consumer bob", 1)
    run("authority rule add power --provider south --consumer ann")
    (rule,) = json.loads(run("authority rule list --json"))
    assert (rule["consumerSystem"]["systemName"], rule["providerSystem"]["port"]) == ("ann", 443)
    assert "remove its rules first" in run("authority system remove south", 1)
    run("authority system add north --url mqtt://moved.example")
    assert "moved.example:1883" in run("authority system list")
    run("authority service remove power --provider north")
    assert "north" not in run("authority service list")
    run("user add bob --no-password")
    run("authority rule add power --provider south --consumer bob")
    run("user remove bob")
    assert json.loads(run("authority rule list --json")) == [rule]
    assert "by orchestration" in run("token issue ann --form paper --publish x", 1)
    server.terminate()
    assert server.wait(DEADLINE) == 0


@pytest.mark.slow
def test_the_demo_holds():
    done = veilmq("demo", "tokens")
    assert (done.returncode, done.stdout.splitlines()[-1]) == (0, "All 11 checks held."), done


def test_the_demo_fails_if_a_revoked_token_works(monkeypatch):
    monkeypatch.setattr(Directory, "withdrawn", lambda *_: None)
    with pytest.raises(VeilmqError, match="2 of 11 checks did not hold"):
        tokens.run()
