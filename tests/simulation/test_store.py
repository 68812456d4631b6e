"""The store: resuming after real kills, and refusing files without harming them."""

import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from skqle import QuasiLikelihoodEstimator, SimLogLikMetamodel, StoreError, read_store

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")

MODEL = """
import os, warnings
import numpy as np
import skqle

def estimate(kind, store, calls, stop=(0, 0), n_jobs=1):
    main, data = os.getpid(), np.random.default_rng(0).normal(size=30)

    def simulator(theta, rng):
        with open(calls, "a") as file:
            file.write(".")
            file.flush()
            if file.tell() == stop[0]:
                os.killpg(main, stop[1])
        if kind == "ql":
            return theta[0] + rng.normal(size=2) / 10
        return -(data - rng.normal(theta[0])) ** 2

    box, shared = {"a": (-3, 3)}, dict(store=store, n_jobs=n_jobs, max_simulations=300)
    with warnings.catch_warnings(action="ignore"):
        if kind == "ql":
            fit = skqle.QuasiLikelihoodEstimator(simulator, box, random_state=0, **shared)
            fit.fit([0, 0.1])
        else:
            fit = skqle.SimLogLikMetamodel(random_state=0).fit_simulator(simulator, box, **shared)
    return fit.results_.params["a"], fit.results_.bse["a"]
"""
exec(MODEL, scope := {})
estimate = scope["estimate"]


def estimate_in_a_process(kind, setup="", **options):
    # A background job inherits SIGINT ignored.
    heed = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    call = f"estimate({kind!r}, 'runs.db', 'calls', **{options})"
    command = [sys.executable, "-c", "\n".join([MODEL, heed, setup, call])]
    return subprocess.run(
        command, capture_output=True, text=True, start_new_session=True, timeout=200
    )


def simulator(theta, rng):
    return {"größe": theta[0] + 0.1 * rng.normal(), "'); DROP TABLE meta; --": rng.normal()}


def fit(store, simulator=simulator, bounds=None, observed=(0.2, 0.0), **params):
    params = {"max_simulations": 200, "tol": 0, "random_state": 0, "store": store} | params
    return QuasiLikelihoodEstimator(simulator, bounds or {"a": (-1, 1)}, **params).fit(observed)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    fit(path := tmp_path_factory.mktemp("store") / "runs.db")
    return path


@pytest.fixture
def path(finished, tmp_path):
    """A store of `fit`, to change at will."""
    return Path(shutil.copy(finished, tmp_path))


def query(path, statement):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(statement).fetchall()


@posix
@pytest.mark.parametrize(
    ("kind", "stop", "n_jobs"),
    [("ql", "SIGKILL", 1), ("ql", "SIGINT", 1), ("loglik", "SIGKILL", 1), ("ql", "SIGKILL", 2)],
)
def test_a_killed_fit_resumes_to_the_unbroken_estimate(tmp_path, monkeypatch, kind, stop, n_jobs):
    monkeypatch.chdir(tmp_path)
    stop = 170, int(getattr(signal, stop))
    assert estimate_in_a_process(kind, stop=stop, n_jobs=n_jobs).returncode
    n_kept, n_called = len(read_store(tmp_path / "runs.db")), (tmp_path / "calls").stat().st_size
    assert estimate(kind, "runs.db", "calls") == estimate(kind, None, "other")
    n_repeated = (tmp_path / "calls").stat().st_size - (n_called + 300 - n_kept)
    assert 1 <= n_repeated <= 3  # to see that the model is the same
    # With workers, results on their way back are in flight too, and these calls take no time.
    assert n_kept == 169 if n_jobs == 1 else 100 < n_kept < n_called
    assert sorted(path.name for path in tmp_path.iterdir()) == ["calls", "other", "runs.db"]


@posix
def test_a_full_disk_leaves_the_store_whole(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))"
    failed = estimate_in_a_process("ql", limit)
    assert "StoreError" in failed.stderr and "disk" in failed.stderr.splitlines()[-1]
    assert query(tmp_path / "runs.db", "PRAGMA integrity_check") == [("ok",)]
    assert len(read_store(tmp_path / "runs.db")) > 0
    assert estimate("ql", "runs.db", "calls") == estimate("ql", None, "calls")


def test_a_larger_budget_reuses_the_store(tmp_path):
    path, calls = tmp_path / "50% runs?.db", []
    first = fit(path, random_state=None)
    assert read_store(path).equals(first.simulations_)
    assert fit(path, random_state=None).results_.params.equals(first.results_.params)
    larger = fit(
        path, lambda theta, rng: calls.append(1) or simulator(theta, rng), max_simulations=500
    )
    assert 300 < len(calls) <= 303 and larger.simulations_[:200].equals(first.simulations_)
    assert fit(path, None).results_.n_simulations == 500
    types = query(
        path, "SELECT DISTINCT typeof(seed), typeof(theta), typeof(outputs) FROM simulations"
    )
    assert types == [("integer", "text", "text")]


def test_a_new_store_takes_over_warm_and_external_runs(tmp_path):
    first = fit(None, warm_start=True)
    runs = first.simulations_
    first.set_params(store=tmp_path / "warm.db").fit([0.2, 0])
    assert read_store(tmp_path / "warm.db").equals(runs)
    external = QuasiLikelihoodEstimator(None, {"a": (-1, 1)}, store=tmp_path / "external.db")
    for part in runs[:150], runs:
        external.fit([0.2, 0], simulations=part)
    assert (read_store(tmp_path / "external.db").to_numpy() == runs.to_numpy()).all()


def test_version_1_still_opens(data_dir, tmp_path):
    path = tmp_path / "copy.db"
    path.write_bytes((data_dir / "store_v1.db").read_bytes())
    runs = read_store(path)
    assert list(runs.columns) == ["a", "x"] and len(runs) == 59
    for (_, seed), (a, x) in zip(runs.index, runs.to_numpy()):
        assert x == a + (seed % 7 - 3) / 20
    with pytest.warns(match="1 of .* simulations .*failed"):
        fit(path, lambda theta, rng: {"x": theta[0] + 0.1 * rng.normal()}, observed={"x": 0.2})
    assert read_store(path)[:59].equals(runs)
    assert read_store(path, failures=True)["reason"].tolist() == ["the reason was not recorded"]


@pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")
def test_minus_infinity_is_stored_as_json(tmp_path):
    def loglik(theta, rng):
        return -np.inf if theta[0] > 0.5 else -(rng.normal(theta[0], size=20) ** 2)

    path = tmp_path / "runs.db"
    first = SimLogLikMetamodel(random_state=0).fit_simulator(
        loglik, {"a": (-3, 3)}, 100, store=path
    )
    assert read_store(path).equals(first.simulations_) and np.isinf(first.simulations_).any(
        axis=None
    )
    for (text,) in query(path, "SELECT outputs FROM simulations"):
        json.loads(text, parse_constant=pytest.fail)
    with pytest.raises(StoreError, match="belongs to a SimLogLikMetamodel"):
        fit(path)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"bounds": {"b": (0, 1)}}, "has the parameters 'a', but bounds has 'b'"),
        ({"observed": {"u": 0, "v": 0}}, "other statistics.*lacks 'u', 'v'"),
        ({"observed": [0, 0, 0]}, "other statistics"),
        (
            {
                "simulator": lambda t, rng: {"u": 0, "v": 0},
                "max_simulations": 300,
                "on_error": "skip",
            },
            "other statistics",
        ),
    ],
)
def test_a_store_of_another_model_is_refused(path, params, message):
    runs = read_store(path)
    with pytest.raises(StoreError, match=message):
        fit(path, **params)
    assert fit(path).simulations_.equals(runs)


@pytest.mark.parametrize("kind", ["text", "one byte", "database", "newer"])
def test_other_files_are_refused_and_unchanged(tmp_path, kind):
    path = tmp_path / "file"
    if kind == "newer":
        fit(path)
    if kind in ("database", "newer"):
        query(path, "PRAGMA user_version = 2" if kind == "newer" else "CREATE TABLE mine (x)")
    else:
        path.write_text("a,b\n1,2\n" if kind == "text" else "x")
    before = path.read_bytes()
    for use in fit, read_store:
        with pytest.raises(
            StoreError, match="newer format 2" if kind == "newer" else "not a skqle store"
        ):
            use(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_a_store_does_not_displace_warm_simulations(tmp_path):
    fit(path := tmp_path / "runs.db", random_state=1)
    est = fit(None, warm_start=True)
    with pytest.raises(StoreError, match="lacks 200 simulations of the earlier fit"):
        est.set_params(store=path).fit([0.2, 0])
    assert len(est.simulations_) == 200


def test_a_mistyped_store_is_not_created_without_a_simulator(tmp_path):
    with pytest.raises(StoreError, match="There is no store at"):
        fit(tmp_path / "runs.db", None)
    assert not list(tmp_path.iterdir())


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(StoreError, match="folder exists"):
        fit(tmp_path / "nowhere" / "runs.db")


def test_a_second_writer_is_refused_but_a_reader_is_not(tmp_path):
    path, calls = tmp_path / "runs.db", []

    def meddles(theta, rng):
        if len(calls) == 50:
            with pytest.raises(StoreError, match="another writer"):
                fit(path)
            assert len(read_store(path)) == 50
        calls.append(1)
        return simulator(theta, rng)

    assert fit(path, meddles).simulations_.equals(fit(None).simulations_)


@pytest.mark.filterwarnings("ignore::skqle.SkqleWarning")
@pytest.mark.parametrize(
    ("kind", "where"),
    [
        *product(["ql"], ["id < 30", "id BETWEEN 10 AND 59", "batch > 1", "id % 2", "1"]),
        *product(["loglik"], ["batch IN (0, 2)", "id % 2"]),
    ],
)
def test_deleted_rows_cost_no_other_run_and_free_no_seed(tmp_path, kind, where):
    def loglik(theta, rng):
        return -(rng.normal(theta[0], size=5) ** 2)

    def run(budget):
        if kind == "ql":
            return fit(path, max_simulations=budget)
        return SimLogLikMetamodel().fit_simulator(loglik, {"a": (-3, 3)}, budget, store=path)

    path, everything = tmp_path / "runs.db", "SELECT * FROM simulations ORDER BY id"
    run(120)
    seeds = {row[2] for row in query(path, everything)}
    query(path, f"DELETE FROM simulations WHERE {where}")
    kept = query(path, everything)
    assert run(150).simulations_.equals(read_store(path))
    rows = query(path, everything)
    assert len(rows) == 150 and rows[: len(kept)] == kept
    assert len({row[2] for row in rows[len(kept) :]} - seeds) == 150 - len(kept)


def test_a_run_whose_outputs_were_cleared_is_repeated(path):
    runs = read_store(path)
    query(path, "UPDATE simulations SET outputs = NULL WHERE id IN (5, 150)")
    assert len(read_store(path)) == len(runs) - 2
    assert fit(path).simulations_.equals(runs)


@pytest.mark.parametrize("text", ["[null, 1]", "[NaN, 1]", "[1]", "[1, 2, 3, 4, 5]"])
def test_outputs_that_no_run_could_give_are_refused(path, text):
    query(path, f"UPDATE simulations SET outputs = '{text}' WHERE id = 5")
    with pytest.raises(StoreError, match="row with id 5"):
        fit(path)


def test_an_open_reader_does_not_hold_up_a_fit(path):
    with closing(sqlite3.connect(path)) as reader:
        cursor = reader.execute("SELECT * FROM simulations")
        cursor.fetchone()
        assert len(fit(path, max_simulations=250).simulations_) == len(read_store(path)) == 250


def test_a_reader_of_an_older_store_is_called_a_reader(path, monkeypatch):
    query(path, "PRAGMA journal_mode = DELETE")
    monkeypatch.setattr(sqlite3, "connect", partial(sqlite3.connect, timeout=0))
    with closing(sqlite3.connect(path)) as reader:
        cursor = reader.execute("SELECT * FROM simulations")
        cursor.fetchone()
        assert fit(path, None).results_.n_simulations == 200
        with pytest.raises(StoreError, match="Another program is reading"):
            fit(path)


READ_ONLY = """
import os, sys
import skqle

def fit(simulator, store):
    est = skqle.QuasiLikelihoodEstimator(simulator, {"a": (-1, 1)}, store=store)
    return est.fit([0.2, 0]).results_.n_simulations

fit(None, sys.argv[1])  # loads every module while they can still be read
if os.getuid() == 0:  # permissions do not bind root
    os.setuid(65534)
for store in sys.argv[2:]:
    try:
        fit(lambda theta, rng: rng.random(2), store)
    except skqle.StoreError as error:
        print(len(skqle.read_store(store)), fit(None, store), "simulator=None" in str(error))
"""


@posix
def test_a_read_only_store_serves_its_runs(tmp_path):
    fit(source := tmp_path / "runs.db", max_simulations=100)
    with closing(sqlite3.connect(source)) as reader:
        reader.execute("BEGIN").execute("SELECT * FROM meta")  # keeps the next runs in the journal
        fit(source)
        killed = {end: Path(f"{source}{end}").read_bytes() for end in ("", "-wal", "-shm")}
    states = [killed, {end: killed[end] for end in ("", "-wal")}, {"": source.read_bytes()}]
    query(source, "PRAGMA journal_mode = DELETE")
    states.append({"": source.read_bytes()})
    modes = (0o444, 0o555), (0o444, 0o777), (0o666, 0o555)
    with tempfile.TemporaryDirectory() as root:  # another user may not enter tmp_path
        os.chmod(root, 0o755)
        stores = []
        for files, (file_mode, folder_mode) in product(states, modes):
            (folder := Path(root, str(len(stores)))).mkdir()
            for end, content in files.items():
                (folder / f"runs.db{end}").write_bytes(content)
                (folder / f"runs.db{end}").chmod(file_mode)
            folder.chmod(folder_mode)
            stores.append(folder / "runs.db")
        before = sorted(Path(root).rglob("*"))
        command = [sys.executable, "-c", READ_ONLY, source, *stores]
        child = subprocess.run(command, capture_output=True, text=True, timeout=200)
        assert child.stdout.splitlines() == ["200 200 True"] * len(stores), child.stderr
        assert sorted(Path(root).rglob("*")) == before
