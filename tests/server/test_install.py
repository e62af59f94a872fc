"""The product as a user gets it: installed outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.waiting import program

ROOT = Path(__file__).parents[2]

pytestmark = [pytest.mark.install, pytest.mark.timeout(600)]


def run(*words, cwd):
    done = subprocess.run([str(word) for word in words], cwd=cwd, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(autouse=True)
def no_bytecode(monkeypatch):
    """pip would compile every module of every dependency, and the demo imports few of them."""
    monkeypatch.setenv("PIP_COMPILE", "no")


def from_a_wheel(folder):
    """WHEEL_DIR names a folder where the same command has already put the wheel."""
    if built := os.environ.get("WHEEL_DIR"):
        [wheel] = Path(built).glob("*.whl")
        return wheel
    run(sys.executable, "-m", "build", "--outdir", folder / "dist", ROOT, cwd=folder)
    return next((folder / "dist").glob("*.whl"))


def from_a_git_url(folder):
    git, copy = program("git", "git"), folder / "repository"
    shutil.copytree(ROOT / "src", copy / "src")
    for name in ("pyproject.toml", "hatch_build.py", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    run(git, "init", cwd=copy)
    run(git, "add", ".", cwd=copy)
    run(git, "-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "test", cwd=copy)
    return f"git+{copy.as_uri()}"


@pytest.mark.parametrize(
    ("source", "compiler", "build"),
    [(from_a_wheel, "cc", "(compiled)"), (from_a_git_url, "/no/such/compiler", "(plain Python)")],
)
def test_the_demo_passes_once_installed(source, compiler, build, tmp_path, monkeypatch):
    program("cc", "gcc")
    monkeypatch.setenv("CC", compiler)
    run(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    run("venv/bin/pip", "install", source(tmp_path), cwd=tmp_path)
    assert build in run("venv/bin/veilmq", "--version", cwd=tmp_path)
    assert "checks held" in run("venv/bin/veilmq", "demo", "purposes", cwd=tmp_path)
    assert list(tmp_path.glob("venv/lib/*/site-packages/veilmq/py.typed"))
    for part in "templates/own.html", "static/style.css":
        assert list(tmp_path.glob(f"venv/lib/*/site-packages/veilmq/web/console/{part}"))
