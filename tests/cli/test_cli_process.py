"""`siqr` as a process: start-up, standard input, signals, and the files that it writes."""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import siqr_cvx
from siqr_cvx.cli import main
from siqr_cvx.cli.messages import OPTIONS
from siqr_cvx.cli.parser import build

TABLE = "Größe,y\n1,2\n2,3\n3,5\n4,4\n5,9\n6,\n7,8\n"
FIT = ["fit", "d.csv", "--response", "y", "--model", "linear"]
COMMAND = [sys.executable, "-m", "siqr_cvx"]
MANUAL = Path(__file__).parents[2] / "docs" / "command-line.md"
needs_posix = pytest.mark.skipif(os.name != "posix", reason="uses signals or links")


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("d.csv").write_text(TABLE, "utf-8")


@pytest.mark.parametrize("option", ["--help", "--version"])
def test_help_imports_nothing_heavy(option):
    command = [sys.executable, "-X", "importtime", "-m", "siqr_cvx", option]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert ("verify" if option == "--help" else siqr_cvx.__version__) in done.stdout
    assert "siqr_cvx.cli.parser" in done.stderr
    assert not re.search("numpy|pandas|cvxpy|sklearn", done.stderr)


def test_standard_input_and_an_ascii_terminal():
    done = subprocess.run(
        [*COMMAND, "fit", "-", *FIT[2:], "--output", "fit.json"],
        input=TABLE.encode("utf-16"),
        capture_output=True,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )
    assert done.returncode == 0, done.stderr
    assert rb"Gr\xf6\xdfe" in done.stdout
    assert json.loads(Path("fit.json").read_text())[0]["coef"] == {"Größe": pytest.approx(1)}


def test_piped_csv_is_utf_8_in_any_locale():
    settings = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run([*COMMAND, *FIT, "--output", "-"], capture_output=True, env=settings)
    assert "0.5,Größe," in done.stdout.decode("utf-8")


@needs_posix
def test_ctrl_c_stops_a_long_run():
    Path("out.csv").write_text("old")
    endless = ["--se", "bootstrap", "--replicates", "200000", "--output", "out.csv"]
    with subprocess.Popen(
        [*COMMAND, *FIT, *endless],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a runner may ignore it
    ) as process:
        try:
            assert "Dropped 1 of 7" in process.stderr.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(1)
            process.send_signal(signal.SIGINT)
            assert process.wait(10) == 130
        finally:
            process.kill()
        assert process.stderr.read() == "siqr: interrupted\n"
    assert Path("out.csv").read_text() == "old"


@pytest.mark.parametrize(
    ("error", "status"), [(KeyboardInterrupt(), 130), (OSError(28, "Full"), 2)]
)
def test_a_write_that_stops_halfway_leaves_the_old_file(monkeypatch, error, status):
    def stop(_):
        raise error

    Path("out.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", stop)
    assert main([*FIT, "--output", "out.csv"]) == status
    assert Path("out.csv").read_text() == "old"
    assert sorted(os.listdir()) == ["d.csv", "out.csv"]


@needs_posix
def test_inputs_are_never_overwritten(capsys, monkeypatch):
    os.symlink("d.csv", "link.png")
    os.link("d.csv", "twin.csv")
    Path("new.csv").write_text(TABLE, "utf-8")
    for more in ("-o ./d.csv", "--plot link.png", "-o twin.csv", "--predict new.csv -o new.csv"):
        assert main([*FIT, *more.split()]) == 2
    with open("d.csv") as file:
        monkeypatch.setattr("sys.stdin", file)
        assert main(["fit", "-", *FIT[2:], "-o", "d.csv"]) == 2
    assert capsys.readouterr().err.count("would overwrite an input") == 5
    assert Path("d.csv").read_text("utf-8") == Path("new.csv").read_text("utf-8") == TABLE


def options_in_help(capsys):
    for command in ("fit", "predict", "verify"):
        with pytest.raises(SystemExit):
            build().parse_args([command, "--help"])
    return set(re.findall(r"(?m)^  (--[a-z-]+)", capsys.readouterr().out))


def test_messages_and_manual_name_the_real_options(capsys):
    real = options_in_help(capsys)
    assert {f"--{option}" for option in OPTIONS.values()} <= real
    assert set(re.findall(r"--[a-z][a-z-]+", MANUAL.read_text("utf-8"))) == real | {
        "--help",
        "--version",
    }


def test_the_commands_in_the_manual_run(boston, capsys):
    boston[::4].to_csv("boston.csv", index=False)
    boston[:3].to_csv("new.csv", index=False)
    text = MANUAL.read_text("utf-8").replace("\\\n", "")
    commands = re.findall(r"(?m)^siqr (.*)", text)
    assert len(commands) >= 4
    for command in commands:
        assert main(shlex.split(command)) == 0, capsys.readouterr()
