import csv
import json
import os
import re
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest

import jaxde
from jaxde import cli
from jaxde.cli.objectives import load_function
from tests.helpers import OPTIMISED, ROOT, python

MODEL = """
import math, random
import jax.numpy as jnp

def traced(x):
    return jnp.sum((x - 1) ** 2)

def plain(x):
    print("chatter")
    return math.hypot(*(x - 1))

def noisy(x):
    return random.random() + 0 * x[0]
"""


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Run the command line in this process; give its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)

    def run(line):
        try:
            code = cli.main(line.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


def test_the_main_job(command):
    line = "-m jaxde run CEC2005-F9 --dim 30 --algorithm dn-DADE --runs 50 --json"
    done = python(*line.split(), env=OPTIMISED)
    found = json.loads(done.stdout)
    assert done.returncode == 0 and "100%" in done.stderr
    assert (
        np.median(found["fun"]) < 1e-6
        and found["nfev"] == [300_000] * 50
        and np.shape(found["x"]) == (50, 30)
    )
    text = command("run cec2005-f9 --algorithm dn-dade --runs 2 --max-evals 1_000")[1]
    assert all(
        word in text
        for word in (
            "best error",
            "median",
            "mean",
            "std",
            "1,000 a run",
            "cpu",
            "compile time",
            "run time",
        )
    )


@pytest.mark.parametrize("target", ["traced", "plain", "plain --workers 2"])
def test_a_users_function(command, target):
    code, out, _ = command(
        f"run model.py:{target} --bounds -5:5 --dim 2 --algorithm de --set population=20 "
        "--max-evals 1e3 --json"
    )
    assert code == 0 and json.loads(out)["x"][0] == pytest.approx([1, 1], abs=1e-2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "a.py").write_text("def f(x):\n    return 7  # µ\n", encoding, newline="\r\n")
    assert load_function(f"{tmp_path}/a.py:f")(0) == 7


def test_a_function_with_its_own_noise_is_not_frozen(command):
    out = command(
        "run model.py:noisy --bounds=0:1,0:1 --algorithm de --set population=20 "
        "--max-evals 1e4 --json"
    )[1]
    assert json.loads(out)["fun"][0] < 0.002


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run cec2005-f99", "did you mean"),
        ("run sphere --algorithm jdee", "'jde'"),
        ("run sphere --max-evals lots", "3e5"),
        ("run sphere --runs 0", "--runs"),
        ("run sphere --algorithm de --set CR=7", "CR"),
        ("run sphere --algorithm de --set population=1e9", "GB"),
        ("run sphere --dim 1000000000000", "up to 30,000,000"),
        ("run model.py:traced --bounds=0:1 --dim 1e12", "up to 30,000,000"),
        ("run model.py:traced", "--bounds"),
        ("run model.py:traced --bounds=5:-5 --dim 2", "reversed"),
        ("run model.py:traced --bounds=0:1", "--dim"),
        ("run model.py:loss --bounds=0:1,0:1", "traced, plain"),
        ("run absent.py:loss --bounds=0:1,0:1", "no file"),
        ("compare --algorithms de,de --problems sphere", "2 times"),
        ("compare --algorithms de --problems sphere --out model.py", "is a file"),
        ("reproduce ade --table 7", "choose from 2"),
        ("reproduce dn-dade --functions f20", "unknown function"),
        ("", "COMMAND"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(command, line, words):
    code, out, err = command(line)
    assert (code, out, err.count("\n")) == (2, "", 1) and words in err


def test_list_help_version_and_compare(command, tmp_path):
    assert json.loads(command("list --json")[1])["algorithms"] == jaxde.algorithms.names()
    assert "cec2005-f25" in command("list")[1] and "examples:" in command("run --help")[1]
    assert command("--version")[:2] == (0, f"jaxde {jaxde.__version__}\n")
    out = command(
        "compare --algorithms de,jde --problems sphere --dim 2 --runs 3 --max-evals 500 --out two"
    )[1]
    assert "Holm p" in out and (tmp_path / "two" / "report.html").exists()


@pytest.mark.slow
def test_a_table_is_printed_in_any_encoding():
    line = "-m jaxde reproduce comp3jde --functions f1 --runs 2"
    done = python(*line.split(), env={"PYTHONIOENCODING": "cp1251"}, encoding="cp1251")
    assert done.returncode == 0 and "Pol?kov?" in done.stdout and "Rank sums" in done.stdout


def test_a_cap_on_memory_counts(monkeypatch, command):
    if not hasattr(psutil, "RLIMIT_AS"):
        pytest.skip("this system has no such cap")
    cap = psutil.Process().memory_info().vms + 4 * 10**9
    monkeypatch.setattr(psutil.Process, "rlimit", lambda self, kind: (cap, cap))
    assert "only 4.0 GB" in command("run sphere --dim 20000000")[2]


@pytest.mark.slow
def test_ctrl_c_prints_the_best_so_far_and_the_cache_fills(tmp_path):
    saved = tmp_path / "run.npz"
    line = (
        f"-m jaxde run sphere --algorithm de --runs 3 --max-evals 1e12 --json --checkpoint {saved}"
    )
    options = {
        "env": {
            "XDG_CACHE_HOME": str(tmp_path),
            "JAX_COMPILATION_CACHE_DIR": None,
            "JAXDE_CACHE": None,
        },
    }
    # A shell's background job ignores SIGINT, and so would the child.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with python(*line.split(), start=subprocess.Popen, **options) as child:
        child.stderr.readline()  # the first line of progress
        child.send_signal(signal.SIGINT)
        found = json.loads(child.communicate(timeout=60)[0])
    assert (
        child.returncode == 130 and found["status"] == ["interrupted"] * 3 and max(found["fun"]) < 1
    )
    assert saved.exists() and any((tmp_path / "jaxde").iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_outside_the_checkout(tmp_path, source):
    def call(*words):
        done = subprocess.run(
            list(map(str, words)), cwd=tmp_path, capture_output=True, text=True, env=clean
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    clean = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"} | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")
    }
    uv = sys.executable, "-m", "uv"
    if source == "wheel":
        call(*uv, "build", "--wheel", "--out-dir", tmp_path, ROOT)
    elif not (ROOT / ".git").exists():
        pytest.skip("this is no git checkout")
    call(*uv, "venv", "--python", sys.executable, "env")
    call(
        *uv,
        "pip",
        "install",
        "--python",
        "env",
        next(tmp_path.glob("*.whl"), f"git+{ROOT.as_uri()}"),
    )
    program = tmp_path / "env" / "bin" / "jaxde"
    if source == "wheel":  # needs the shipped data, the plots and every dependency
        assert "reported" in call(
            program, "reproduce", "nmside", "--table=2", "--functions=step", "--out=out"
        )
        code, shown = re.findall(r"```\w+\n(.*?)```", (ROOT / "README.md").read_text(), re.S)
        printed = call(program.with_name("python"), "-c", code)
        np.testing.assert_allclose(
            *(np.array(re.findall(r"[^][\s]+", a), float) for a in (printed, shown)), atol=1e-5
        )
    else:
        assert "error" in call(program, "run", "cec2005-f9", "--algorithm=dn-dade")


@pytest.mark.slow
def test_reproduce_in_float32(tmp_path):
    """Its errors are float32 numbers, which a run in float64 would all but never give."""
    line = "-m jaxde reproduce ade --functions sphere --runs 3 --float32 --out"
    subprocess.run([sys.executable, *line.split(), tmp_path], check=True, capture_output=True)
    errors = np.array(
        [float(row["error"]) for row in csv.DictReader((tmp_path / "runs.csv").open())]
    )
    assert len(errors) >= 6 and (errors > 0).all()
    np.testing.assert_array_equal(errors, errors.astype(np.float32))


def test_a_control_and_a_suite_without_its_data(command, monkeypatch):
    line = "compare --algorithms de,jde --dim 2 --runs 3 --max-evals 300 --control JDE --problems"
    code, out, _ = command(f"{line} sphere")
    assert code == 0 and "A rival is better than jde" in out
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    jaxde.problems._build.cache_clear()
    code, _, errors = command(f"{line} cec2022")
    assert code == 2 and errors.endswith("pip install minionpy\n") and errors.count("\n") == 1
