"""Programs as simulators, with real child processes."""

import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal, assert_equal

from skqle import Command, QuasiLikelihoodEstimator, SimulationError
from skqle.simulation import Job, ParameterSpace, Runner, as_caller, open_log, run_batches
from skqle.simulation._calls._output import as_vector
from skqle.simulation._calls._printed import read_printed
from skqle.simulation._records._fingerprint import fingerprint
from skqle.summaries import IID

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the programs are POSIX tools")

SPACE = ParameterSpace.from_bounds({"a.b": (0, 1e-7), "n": (1, 9)}, integer=["n"])


@pytest.fixture(autouse=True)
def runs(tmp_path, monkeypatch):
    """The folder that holds the runs' folders."""
    (folder := tmp_path / "runs").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.chdir(tmp_path)
    return folder


def run(command, **options):
    with open_log(SPACE, 0, None, None, "test") as log:
        runner = Runner(Job(command), SPACE, log, **options)
        list(run_batches(runner, 12, lambda n: log.generator(1).random((n, 2))))
    return runner


def text(stdout, folder):
    return stdout


def has_ended(pid):
    for _ in range(300):
        state = subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True).stdout
        if state.strip()[:1] in (b"", b"Z"):
            return True
        time.sleep(0.01)
    return False


def test_values_arrive_exactly_and_folders_are_removed(runs):
    runner = run(pickle.loads(pickle.dumps(Command(["echo", "{a.b}", "{n}", "{seed}"]))))
    assert_array_equal(runner.log.outputs[:, :2], runner.log.theta)
    assert len(set(runner.log.outputs[:, 2])) == 12 and runner.log.outputs.max() < 2**31
    assert not runner.warnings() and not list(runs.iterdir())
    caller = as_caller(Command(["echo", "{n}"], text), ["n"], ["n"])
    assert caller(np.array([3.0]), 0) == "3\n"


def test_arguments_stay_text_stdin_is_closed_and_the_folder_is_fresh():
    command = Command(["echo", "$HOME; *", "{{{x}}}"], text, timeout=2)
    assert command({"x": 0.5}, 0) == "$HOME; * {0.5}\n"
    assert repr(command) == "Command(['echo', '$HOME; *', '{{{x}}}'], read=text, timeout=2)"
    assert Command(["cat"], text, timeout=5)({}, 0) == ""
    listing = Command(["touch", "made"], lambda stdout, folder: os.listdir(folder))
    assert listing({}, 0) == listing({}, 1) == ["made"]


def test_relative_paths_hold_and_an_edited_program_shows(monkeypatch, runs):
    Path("model.sh").write_text('#!/bin/sh\ncat "$1"')
    Path("model.sh").chmod(0o755)
    Path("in put").write_text("7")
    commands = [
        Command(["./model.sh", Path("in put")]),
        Command(["sh", "model.sh", "./in put"]),
        Command(["model.sh", "{here}/in put"]),
    ]
    with pytest.raises(SimulationError, match=r"write \{here\}/in put"):
        Command(["./model.sh", "in put"])({}, 0)
    before = fingerprint(Job(as_caller(commands[0], [])).functions)
    Path("model.sh").write_text('#!/bin/sh\ncat "$1" "$1"')
    assert before != fingerprint(Job(as_caller(commands[0], [])).functions)
    monkeypatch.chdir(runs)
    assert [command({}, 0).item() for command in commands] == [77] * 3


def test_covariates_come_as_a_file():
    X = pd.DataFrame({"dose": [0.1 + 0.2, 2.0], "arm": ["a", "b,c"]})
    pd.testing.assert_frame_equal(Command(["cat", "{X}"])({}, X, 0), X, check_exact=True)


def test_a_failure_shows_the_command_the_code_and_stderr(runs):
    command = Command(["sh", "-c", "seq 9999 >&2; touch core; exit 3", "{a.b}", "{n}"])
    with pytest.raises(SimulationError, match=r"(?s)exit code 3.*sh -c 'seq.*9998\n9999") as caught:
        run(command)
    (folder,) = runs.iterdir()
    assert str(folder) in str(caught.value) and (folder / "core").exists()
    assert len(str(caught.value)) < 1000


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (Command(["no-such-model"]), "could not be started"),
        (Command(["true"]), "printed nothing"),
        (Command(["echo", "Done!"]), "'Done!.*pass read="),
        (Command(["true"], lambda stdout, folder: 1 / 0), "read raised ZeroDivisionError"),
        (Command(["sh", "-c", "kill -TERM $$"]), "exit code -15"),
        (Command(["yes"], max_output=1000), "more than max_output=1,000 bytes to stdout"),
    ],
)
def test_faults_are_named(command, message):
    with pytest.raises(SimulationError, match=message):
        command({}, 0)


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ("./model {n}", "must list the program"),
        (["echo", "{n"], "write it twice"),
        (["echo", "{a.b}", "{n:.2f}"], "unknown placeholder {n:.2f}"),
        (["echo", "{n}"], "lacks {a.b}"),
        (["echo", "{a.b}", "{n}"], "repeats its random numbers"),
        (["sh", "-c", "echo {a.b} {n}", "{seed}"], "repeats its random numbers"),
    ],
)
def test_a_faulty_command_is_refused(args, message):
    with pytest.raises(ValueError, match=message):
        run(Command(args))


@pytest.mark.parametrize("end", ["wait", "exit 1", "kill -INT $PPID; wait", "echo 1"])
def test_no_child_outlives_a_run(end):
    command = Command(["sh", "-c", f'sleep 60 & echo $! > "$0"; {end}', Path("pid")], timeout=0.5)
    expected = KeyboardInterrupt if "INT" in end else SimulationError
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        if end == "echo 1":
            assert command({}, 0) == 1
        else:
            with pytest.raises(expected, match="timed out after 0.5 s" if end == "wait" else None):
                command({}, 0)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert has_ended(Path("pid").read_text().strip())


def test_the_program_dies_with_the_process_that_runs_it(runs):
    args = ["sh", "-c", 'sleep 60 & echo $! > "$0"; kill -KILL $PPID; wait', "{here}/pid"]
    code = f"from skqle import Command; Command({args})({{}}, 0)"
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | {"TMPDIR": str(runs)})
    assert done.returncode == -signal.SIGKILL
    assert has_ended(Path("pid").read_text().strip())


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("1 2e-3\n", [1, 0.002]),
        ("1\r\nNA\r\n", [1, np.nan]),
        ("1, 2\n3, 4", [[1, 2], [3, 4]]),
        ("[1, null]", [1, np.nan]),
        ('{"x": 1, "y": [2, 3]}', {"x": 1, "y": [2, 3]}),
        ('"x","y z"\n1,2\n', {"x": 1, "y z": 2}),
        ("x\ty\n1\t2\n", {"x": 1, "y": 2}),
        (",0.5\n1,2", [[np.nan, 0.5], [1, 2]]),
        ("1,,3", [1, np.nan, 3]),
        ("1,5;2\n", [1.5, 2]),
        ("mean wait\n1.5\n", {"mean wait": 1.5}),
        ('"mean wait"\n1.5\n', {"mean wait": 1.5}),
        ('"mean wait" "sd"\n1.5 2\n', {"mean wait": 1.5, "sd": 2}),
        ('"","x","y"\n"1",0.5,NA\n', {"x": 0.5, "y": np.nan}),
        ("x, y,\n1, 2,\n", {"x": 1, "y": 2}),
        (",0,1\n0,5,6\n1,7,8\n", [[5, 6], [7, 8]]),
        ("\nans =\n\n    0.5000    1.2000\n\n", [0.5, 1.2]),
        ("ans =\n\n   1   2\n   3   4\n", [[1, 2], [3, 4]]),
        ("ans = 0.5\n", [0.5]),
        ("0,1,2+\n5,6,7\n", {"0": 5, "1": 6, "2+": 7}),
        ('"","1","2"\n"1",5,6\n', {"1": 5, "2": 6}),
        (",1,2\n0,5,6\n", {"1": 5, "2": 6}),
        ("m = 0.5\nsd =\n\n 2\n", {"m": 0.5, "sd": 2}),
    ],
)
def test_the_default_reader(printed, expected):
    assert_equal(read_printed(printed), expected)


TABLE = pd.DataFrame({"mean wait": [0.1 + 0.2, 2.5, 1.0], "kids": ["0", "1", "3+"]})
FROM_R = '"mean wait","kids"\n"1",0.30000000000000004,"0"\n"2",2.5,"1"\n"3",1,"3+"\n'


@pytest.mark.parametrize(
    "printed",
    [
        TABLE.to_csv(),
        TABLE.to_csv(index=False, lineterminator="\r\n"),
        TABLE.to_csv(sep="\t"),
        TABLE.to_csv(sep=";", decimal=","),
        '"",' + FROM_R,
        FROM_R,
        FROM_R.replace(",", " "),
    ],
)
def test_a_table_comes_back_as_it_was(printed):
    pd.testing.assert_frame_equal(read_printed(printed), TABLE, check_exact=True)


@pytest.mark.parametrize("printed", ['"","x"\n"m",1\n"sd",2\n', ",0\nm,1\nsd,2\n"])
def test_row_labels_name_a_column_of_statistics(printed):
    assert_equal(as_vector(read_printed(printed)), ([1, 2], ["m", "sd"]))


def test_printed_categories_match_the_data_even_if_all_look_like_numbers():
    summary = IID().fit(pd.DataFrame({"k": ["0", "1", "2", "3+"] * 9}))
    for cells in ["0", "1", "1", "3+"], ["0", "1", "1", "2"]:
        printed = read_printed("\n".join(["k", *cells]))
        assert_array_equal(
            summary.transform(printed), summary.transform(pd.DataFrame({"k": cells}))
        )


@pytest.mark.parametrize(
    "printed", ["12 " * 50_000, "1\n" * 50_000, "x\n" + "1\n" * 50_000], ids=len
)
def test_memory_is_in_proportion_to_the_output(printed):
    tracemalloc.start()
    n = len(read_printed(printed))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert n == 50_000 and peak < 80 * n


def test_raw_data_in_place_of_statistics_are_refused_at_once():
    with pytest.raises(SimulationError, match="200,000 values.*pass statistics="):
        run(Command(["sh", "-c", "seq 200000", "{a.b}", "{n}", "{seed}"]))


def test_a_small_negative_value_is_no_option():
    code = "import argparse; p = argparse.ArgumentParser(); p.add_argument('x')\n"
    code += "print(p.parse_args().x)"
    assert Command([sys.executable, "-c", code, "{x}"])({"x": -5e-5 / 3}, 0) == -5e-5 / 3


def test_the_exit_code_counts_while_sigchld_is_ignored():
    leads_a_group = ["timeout", "60", "sh", "-c", 'echo $$ > "$0"; sleep 60', Path("pid")]
    previous = signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    try:
        assert Command(["echo", "1"])({}, 0) == 1
        with pytest.raises(SimulationError, match="exit code 3"):
            Command(["sh", "-c", "echo 1; exit 3"])({}, 0)
        with pytest.raises(SimulationError, match="timed out"):
            Command(leads_a_group[2 * (not shutil.which("timeout")) :], timeout=0.5)({}, 0)
    finally:
        signal.signal(signal.SIGCHLD, previous)
    assert has_ended(Path("pid").read_text().strip())


@pytest.mark.parametrize(
    "printed",
    [
        *["1 2\n3", "mean 2\nsd 3", "[1] 0.5", "x,x\n1,2", "1\nwarning", "x,y\n1,2\n3"],
        *["x\n1,5\n2,5", "ans =\n 1.0e+03 *\n 1.5 2.5", "ans = 1\nans = 2", "ans =", "Not\nfound"],
        *["mean,2\nsd,3", "age group\n18 to 30\n31 to 40"],
    ],
)
def test_the_default_reader_does_not_guess(printed):
    with pytest.raises(ValueError):
        read_printed(printed)


@pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")
def test_a_fit_finds_the_mean():
    program = "BEGIN {{ srand({seed}); print {mean} + rand() - 0.5 }}"
    est = QuasiLikelihoodEstimator(
        Command(["awk", program]), {"mean": (0, 9)}, max_simulations=150, random_state=0
    )
    # The noise has variance 1/12, and at least 50 runs lie near the estimate.
    assert abs(est.fit(4.0).results_.params["mean"] - 4) < 4 * (12 * 50) ** -0.5
