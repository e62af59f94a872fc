import json
import signal
import subprocess

from tests.sealed.home import taken
from tests.support.process import VEILMQ, veilmq
from veilmq.demo import sealed


def test_the_demo_holds_on_mosquitto(mosquitto, capsys):
    sealed.run(mosquitto.url)
    assert capsys.readouterr().out.endswith("All 7 checks held.\n")


def test_lines_before_a_bad_one_go_out_and_a_stopped_reader_keeps_its_place(home):
    home.grant("ann", "#")
    words = [*VEILMQ, "sealed", "sub", "home.stream", "--key", "ann.key", "--json"]
    with subprocess.Popen(words, cwd=home.folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as reader:
        assert reader.stderr.readline().startswith(b"Reading")
        lines = "\ufeffdoor wide open\r\n\ngarden/1\nattic dusty\n"
        done = veilmq("sealed", "pub", "home", "--lines", cwd=home.folder, input=lines)
        got = [json.loads(reader.stdout.readline()) for _ in range(2)]
        reader.send_signal(signal.SIGTERM)
    assert [(one["topic"], one["payload"]) for one in got] == [("door", "wide open"), ("garden/1", "")]
    assert (done.returncode, "message 3: this stream has no" in done.stderr, reader.returncode) == (
        1,
        True,
        0,
    )
    with home.subscriber("ann") as ann, home.publisher() as publisher:
        publisher.publish("door", "shut")
        assert taken(ann, 1) == [("door", b"shut")]
