"""Runs the examples in the README and the manual, and checks the reference against the code."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.certificates import Authority
from tests.support.mosquitto import free_port
from tests.support.pages import ROOT, Terminal, blocks, steps
from tests.support.process import veilmq
from tests.support.site import Site
from tools import reference
from veilmq.config.loading import KEYS, load_settings
from veilmq.config.settings import ListenerSettings, Settings
from veilmq.policy import verdicts

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


class Sample:
    bare: int = 1
    bar: str = "|"
    """Two
    lines"""
    worked_out: str | None = None
    """A file

    Default: the system's
    """


def pages_with(language, but=()):
    return pytest.mark.parametrize(
        "page",
        [page for page in PAGES if blocks(page, language) and page.name not in but],
        ids=lambda page: page.name,
    )


@pytest.fixture
def gateway(serve, page):
    return serve(geo=page.name == "location.md")


@pytest.fixture
def terminal(page, request, cleanup, tmp_path):
    """A page that starts no server is given one."""
    if any(command.startswith("veilmq serve") for command, _ in steps(page)):
        return Terminal(cleanup, page, tmp_path, tmp_path / "data", free_port())
    gateway = request.getfixturevalue("gateway")
    return Terminal(cleanup, page, tmp_path, gateway.data, gateway.port)


@pages_with("console", but=("tutorial.md", "outside-audit.md"))
@pytest.mark.slow
def test_commands_print_what_the_page_shows(page, terminal):
    for command, shown in steps(page):
        if not command.endswith("/activate"):
            terminal.check(command, shown)


@pages_with("python")
def test_programs_print_what_the_page_shows(page, gateway, monkeypatch):
    monkeypatch.setenv("VEILMQ_DATA", str(gateway.data))
    for code, shown in zip(blocks(page, "python"), blocks(page, "text"), strict=True):
        words = [sys.executable, "-c", code.replace("1883", str(gateway.port))]
        assert subprocess.check_output(words, text=True, timeout=60) == shown


def test_the_programs_that_log_in_with_tokens(serve, tmp_path):
    site = Site(serve(services=[{"name": "solar-power", "topic": "solar/#", "action": "subscribe"}]))
    site.user("dashboard", password="sunshine")
    site.publish("solar/1/power", "840", retain=True)
    veilmq("authority", "rule", "add", "solar-power", "--anyone", "--data", site.data)
    (tmp_path / "meter7.jwt").write_text(site.token("meter7", publish=["meters/7/#"]))
    code = "".join(blocks(ROOT / "docs/reference/client.md", "py")).replace(
        "mqtts://gateway.example", site.url
    )
    code = code.replace("https://authority.example:8441", site.server.server.addresses.http)
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, timeout=60) == b"840\n"


@pages_with("toml")
def test_configurations_load(page, tmp_path):
    for content in blocks(page, "toml"):
        if content.startswith(("# policy.toml", "# cases.toml")):
            continue  # The page's commands read these.
        (tmp_path / "veilmq.toml").write_text(content)
        assert load_settings(tmp_path / "veilmq.toml", {}) != Settings()


@pytest.mark.parametrize("name", reference.PAGES)
def test_the_reference_is_up_to_date(name):
    page = (reference.FOLDER / name).read_text()
    assert reference.PAGES[name](page) == page, "run `make reference`"


def test_answers_without_a_schema_are_described_by_hand():
    by_hand, _, generated = (reference.FOLDER / "api.md").read_text().partition(reference.MARKER)
    routes = [one.split("\n")[0] for one in generated.split("\n### ") if "#answers-without-a-schema" in one]
    assert routes
    assert [route for route in routes if route not in by_hand] == []


def test_every_setting_is_in_the_reference():
    page = (reference.FOLDER / "configuration.md").read_text()
    assert re.findall(r"^\| `(.*?)` \| .* \| .* \|$", page, re.MULTILINE) == [".".join(key) for key in KEYS]


def test_every_reason_for_withholding_is_explained():
    found = [one for one in vars(verdicts).values() if isinstance(one, verdicts.Verdict)]
    codes = {one.code for one in found if not one.allowed and one is not verdicts.UNRECORDED}
    page = (ROOT / "docs/concepts/audit.md").read_text()
    assert {code for code in codes if f"`{code}`" not in page} == set()


def test_a_setting_needs_a_description():
    with pytest.raises(reference.Incomplete, match="bare has no description"):
        reference.setting_row(("bare",), Sample())
    assert reference.setting_row(("bar",), Sample()) == r"| `bar` | `\|` | Two lines |"
    assert reference.setting_row(("worked_out",), Sample()) == "| `worked_out` | the system's | A file |"


def test_defaults_given_in_words_are_the_real_ones(monkeypatch):
    monkeypatch.delenv("XDG_DATA_HOME")
    shared = Settings(store="postgresql://", upstream="mqtt://127.0.0.1")
    page = (reference.FOLDER / "configuration.md").read_text()
    assert f"| `data` | `~/{Settings().data.relative_to(Path.home())}` |" in page
    assert (
        f"`{shared.time_to_drain}` with a `store` and an `upstream`, else `{Settings().time_to_drain}`"
        in page
    )


def test_every_key_of_a_listener_is_on_its_page():
    page = (ROOT / "docs/reference/listeners.md").read_text()
    assert [key for key in ListenerSettings.model_fields if f"| `{key}` |" not in page] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", page.read_text()):
        linked = page.parent / (target or page.name)
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings]


@pytest.mark.slow
def test_a_broken_anchor_fails_the_build_of_the_site(tmp_path):
    for folder in ("docs", "tools"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    for name in ("mkdocs.yml", "CHANGELOG.md"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / "docs/guides/new.md").write_text("[Step](../tutorial.md#no-such-step)")
    words = [sys.executable, "-m", "mkdocs", "build", "--strict", "--quiet"]
    built = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert built.returncode == 1
    assert "#no-such-step" in built.stderr
    assert "guides/new.html" in (tmp_path / "build/site/index.html").read_text()


@pytest.mark.parametrize("name", ["papers.md", "contributing.md", "architecture.md", "storage.md"])
def test_paths_exist(name):
    """A path starts at `src/veilmq`, or at the top."""
    paths = re.findall(r"`([\w/]+\.py|\w[\w/]*/)`", (ROOT / "docs/internals" / name).read_text())
    assert paths
    assert [one for one in paths if not ((ROOT / "src/veilmq" / one).exists() or (ROOT / one).exists())] == []


def test_the_make_targets_exist():
    named = re.findall(r"`make ([\w-]+)", (ROOT / "docs/internals/contributing.md").read_text())
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    assert set(named) - set(targets) == set()


@pytest.mark.slow
def test_the_images_steps_to_a_first_user(launch, monkeypatch, tmp_path):
    """Follow docs/guides/deploying.md with the Dockerfile's variables and health check, but no container."""
    dockerfile, data = (ROOT / "Dockerfile").read_text(), tmp_path / "data"
    for name, value in re.findall(r"(VEILMQ_\w+)=(\S+)", dockerfile.rpartition("\nFROM ")[2]):
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("VEILMQ_DATA", str(data))
    monkeypatch.setenv("VEILMQ_HTTP_HOST", "127.0.0.1")
    assert "add a user" in veilmq("serve", "--port", 0, "--http-port", 0).stderr
    (secret := tmp_path / "admin-password").write_text("sesame\n")
    monkeypatch.setenv("VEILMQ_FIRST_ADMIN_PASSWORD_FILE", str(secret))
    for name, path in zip(("CERT", "KEY"), Authority(tmp_path).issue("privacy.example"), strict=True):
        monkeypatch.setenv(f"VEILMQ_HTTP_{name}_FILE", str(path))

    server = launch()
    assert "anonymous clients: refused" in server.start_up_text
    added = veilmq("user", "add", "olga", "--no-password", "--role", "auditor")
    assert "Added olga: auditor" in added.stdout
    assert "no rights" in veilmq("user", "edit", "olga", "--role", "").stdout
    check = [sys.executable, *json.loads(re.search(r'CMD (\["python".*)', dockerfile)[1])[1:]]
    assert subprocess.run(check, timeout=60).returncode == 0
    server.kill()
    assert subprocess.run(check, timeout=60, stderr=subprocess.DEVNULL).returncode == 1
