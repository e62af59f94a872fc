"""The care home's demo holds, and notices a leak."""

import pytest

from tests.support.process import veilmq
from veilmq.demo.care_home import story
from veilmq.errors import VeilmqError


@pytest.mark.slow
def test_the_demo_holds():
    done = veilmq("demo", "care-home")
    assert (done.returncode, done.stdout.splitlines()[-1]) == (0, "All 17 checks held.")


def test_the_demo_fails_if_a_view_lets_an_id_through(monkeypatch, capsys):
    monkeypatch.setattr(story, "POLICY", story.POLICY.replace('pseudonymise = ["mac"]', ""))
    with pytest.raises(VeilmqError, match="of 17 checks did not hold"):
        story.run()
    assert "WRONG the university got " in capsys.readouterr().out.partition("5. Search")[2]
