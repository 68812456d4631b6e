"""A simulation log kept in one SQLite file. The manual gives the format."""

import json
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._base.exceptions import StoreError
from ..._base.typing import Array
from ._log import SimulationLog, Status

FORMAT_VERSION = 1
APPLICATION_ID = int.from_bytes(b"skql")

_SCHEMA = (
    "CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    """CREATE TABLE simulations (
        id INTEGER PRIMARY KEY,
        batch INTEGER NOT NULL,
        seed INTEGER NOT NULL,
        status TEXT NOT NULL,
        theta TEXT NOT NULL,
        outputs TEXT
    )""",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)
_NOTES = ("fingerprint", "rows", "sizes", "summaries")  # optional keys of `meta`
_WRITE = "REPLACE INTO simulations VALUES (?, ?, ?, ?, ?, ?)"
# Made at the first failure. Releases that do not know this table pass over it.
_FAILURES = "CREATE TABLE IF NOT EXISTS failures (id INTEGER PRIMARY KEY, reason TEXT NOT NULL)"


def read_store(path: str | os.PathLike[str], *, failures: bool = False) -> pd.DataFrame:
    """The finished simulations in a store. It may be read while a fit writes to it.

    Parameters
    ----------
    path : str or path
        The store's file.
    failures : bool, default False
        Return the skipped runs instead, as an estimator's `failures_` does.

    Returns
    -------
    DataFrame
        A column per parameter and per output, indexed by batch and seed. With `failures`, a
        column per parameter, `seed` and `reason`.

    Notes
    -----
    Readers need no permission to write, and do not hold up a fit. The exception is a store last
    written by skqle 0.1.0, or taken out of SQLite's WAL mode: a fit asks you to close its readers
    once. A power cut can lose the last few simulations.
    """
    log = read_log(path)
    return log.failures() if failures else log.to_frame()


def read_log(path: Any, estimator: str | None = None) -> SimulationLog:
    """A copy of a store's log. This needs no permission to write, and disturbs no writer."""
    file = _resolved(path)
    if not file.is_file():
        raise FileNotFoundError(f"There is no store at {file}.")
    with _explained(file), _reader(file) as database:
        if not _holds_store(database, file):
            raise StoreError(f"{file} is empty: no fit has written to it yet.")
        database.execute("BEGIN")  # one snapshot for both tables
        return _load(database, file, estimator)


class Store:
    """Writes each change of a log as a transaction of its own."""

    def __init__(self, database: sqlite3.Connection, file: Path, log: SimulationLog) -> None:
        self._database, self._file, self._log = database, file, log

    def write(self, rows: Iterable[int], *, with_meta: bool = False) -> None:
        with self._transaction():
            if with_meta:
                self._write_meta()
            self._write_rows(list(rows))

    def create(self, estimator: str) -> None:
        log = self._log
        with self._transaction():
            for statement in _SCHEMA:
                self._database.execute(statement)
            self._write_meta(
                estimator=estimator, parameters=log.parameters, entropy=str(log.entropy)
            )
            self._write_rows(list(range(len(log))))

    def _write_rows(self, rows: list[int]) -> None:
        log = self._log
        self._database.executemany(_WRITE, map(self._record, rows))
        if failed := [row for row in rows if log.status[row] == Status.FAILED]:
            # A message may quote bytes that are no text, which SQLite refuses.
            texts = (log.reason(row).encode(errors="backslashreplace").decode() for row in failed)
            self._database.execute(_FAILURES)
            self._database.executemany(
                "REPLACE INTO failures VALUES (?, ?)", zip(log.ids[failed].tolist(), texts)
            )

    def _write_meta(self, **constants: Any) -> None:
        log = self._log
        meta = constants | {"outputs": log.names, "next_id": log.next_id} | log.notes
        self._database.executemany(
            "REPLACE INTO meta VALUES (?, ?)", [(k, json.dumps(v)) for k, v in meta.items()]
        )

    def _record(self, row: int) -> tuple[Any, ...]:
        log, status = self._log, Status(self._log.status[row])
        outputs = _as_text(log.outputs[row]) if status == Status.DONE else None
        keys = int(log.ids[row]), int(log.batch[row]), int(log.seeds[row])
        return *keys, status.name.lower(), _as_text(log.theta[row]), outputs

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with _explained(self._file), self._database:
            self._database.execute("BEGIN IMMEDIATE")
            yield


@contextmanager
def open_store(path: Any, estimator: str, fresh: SimulationLog) -> Iterator[SimulationLog]:
    """The log in a store, which records its changes until the block ends.

    A new store starts with the contents of `fresh`. An existing file is not changed until it is
    known to be a store of this format.
    """
    file = _resolved(path)
    if file.is_file() and not _is_writable(file):
        raise StoreError(
            f"The store {file} or its folder cannot be written to. Check the permissions, or work "
            "on a copy. To use only the runs that it holds, pass simulator=None or use read_store."
        )
    with ExitStack() as stack:
        with _explained(file):
            stack.enter_context(_write_lock(file))
            database = stack.enter_context(closing(sqlite3.connect(file, isolation_level=None)))
            exists = _holds_store(database, file)
            log = _load(database, file, estimator) if exists else fresh
            _use_write_ahead_log(database, file)
            stack.callback(_fold_in_journal, database)
        store = Store(database, file, log)
        if not exists:
            store.create(estimator)
        log.store = store
        stack.callback(setattr, log, "store", None)
        yield log


def _resolved(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"store must be a file path or None; got {path!r}.")
    return Path(path).expanduser().resolve()


def _is_writable(file: Path) -> bool:
    """SQLite also writes side files into the folder."""
    effective = os.access in os.supports_effective_ids
    return all(os.access(path, os.W_OK, effective_ids=effective) for path in (file, file.parent))


@contextmanager
def _reader(file: Path) -> Iterator[sqlite3.Connection]:
    """A connection that sees every finished run, and leaves no side files of its own behind."""
    journals = [side for end in ("-wal", "-journal") if (side := Path(f"{file}{end}")).exists()]
    with ExitStack() as stack:
        if not journals:
            mode = "mode=rw" if _is_writable(file) else "immutable=1"
        elif Path(f"{file}-shm").exists():
            mode = "mode=ro"
        else:  # SQLite has to write in order to recover what a killed fit left
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            for part in file, *journals:
                with suppress(FileNotFoundError):  # a fit has just folded it in
                    shutil.copyfile(part, folder / part.name)
            file, mode = folder / file.name, "mode=rw"
        yield stack.enter_context(closing(sqlite3.connect(f"{file.as_uri()}?{mode}", uri=True)))


def _use_write_ahead_log(database: sqlite3.Connection, file: Path) -> None:
    """It makes a commit cheap, and keeps readers and the writer out of each other's way.

    The file stays in this mode, because any open reader would block the next switch to it.
    """
    try:
        database.execute("PRAGMA journal_mode = WAL")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorname != "SQLITE_BUSY":
            raise
        raise StoreError(
            f"Another program is reading {file}, or has a transaction open on it. Close that "
            "connection and fit again. After that, readers no longer hold up a fit."
        ) from error
    database.execute("PRAGMA synchronous = NORMAL")


def _fold_in_journal(database: sqlite3.Connection) -> None:
    """Leave one self-contained file. With a reader or a full disk, the next use does that."""
    with suppress(sqlite3.Error):
        database.execute("PRAGMA wal_checkpoint(PASSIVE)")


@contextmanager
def _write_lock(file: Path) -> Iterator[None]:
    """SQLite's lock on a side file: portable, and released by the system if the process dies."""
    lock_file = file.with_name(file.name + "-lock")
    with closing(sqlite3.connect(lock_file, timeout=0, isolation_level=None)) as lock:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
        try:
            yield
        finally:
            with suppress(OSError):  # Windows does not remove open files
                lock_file.unlink()


def _holds_store(database: sqlite3.Connection, file: Path) -> bool:
    """False for an empty database; an error for anything else that is not a readable store."""
    application, version = (
        database.execute(f"PRAGMA {name}").fetchone()[0]
        for name in ("application_id", "user_version")
    )
    has_tables = database.execute("SELECT 1 FROM sqlite_master").fetchone()
    is_empty = not (application or version or has_tables)
    # SQLite takes a file of one byte for an empty database.
    if is_empty and file.stat().st_size != 1:
        return False
    if application != APPLICATION_ID:
        raise StoreError(f"{file} is not a skqle store, and was left as it is. Use another path.")
    if version > FORMAT_VERSION:
        raise StoreError(
            f"The store {file} has the newer format {version}, but this skqle reads up to "
            f"{FORMAT_VERSION}. Upgrade skqle."
        )
    return True


def _load(database: sqlite3.Connection, file: Path, estimator: str | None) -> SimulationLog:
    try:
        meta = {key: json.loads(value) for key, value in database.execute("SELECT * FROM meta")}
        log = SimulationLog(meta["parameters"], int(meta["entropy"]))
        log.names, made_by = meta["outputs"], meta["estimator"]
        log.notes = {key: dict(meta[key]) for key in _NOTES if key in meta}
        records = database.execute(
            "SELECT id, batch, seed, status, theta, outputs FROM simulations ORDER BY id"
        ).fetchall()
        if records:
            ids, batches, seeds, statuses, thetas, outputs = zip(*records)
            log.plan(np.array([json.loads(theta) for theta in thetas]), np.array(seeds))
            log.ids, log.batch = np.array(ids), np.array(batches)
            for row, (status, text) in enumerate(zip(statuses, outputs)):
                _restore(log, row, Status[status.upper()], text)
            log.reasons = _reasons(database, log)
        # Seeds follow from the ids, so not even the id of a deleted row is given out again.
        log.next_id = max(int(meta.get("next_id", 0)), int(log.ids.max(initial=-1)) + 1)
    except (KeyError, TypeError, ValueError) as error:
        raise StoreError(
            f"The store {file} is damaged ({error!r}). Restore a copy of it."
        ) from error
    if estimator not in (None, made_by):
        raise StoreError(f"The store {file} belongs to a {made_by}. Use another path.")
    return log


def _reasons(database: sqlite3.Connection, log: SimulationLog) -> dict[int, str]:
    if not database.execute("SELECT 1 FROM sqlite_master WHERE name = 'failures'").fetchone():
        return {}
    by_id = dict(database.execute("SELECT id, reason FROM failures"))
    failed = np.flatnonzero(log.status == Status.FAILED).tolist()
    return {row: by_id[log.ids[row]] for row in failed if log.ids[row] in by_id}


def _restore(log: SimulationLog, row: int, status: Status, outputs: str | None) -> None:
    """A run whose outputs a user has cleared stays planned."""
    if status != Status.DONE:
        log.status[row] = status
    elif outputs is not None:
        values = np.array(json.loads(outputs), dtype=float)
        if values.ndim != 1 or not log.fits(values) or not (values < np.inf).all():
            raise ValueError(f"the row with id {log.ids[row]} has the outputs {outputs[:80]}")
        log.finish(row, values)


def _as_text(values: Array) -> str:
    """JSON with every digit. It has no word for −inf, but reads this number as that."""
    return json.dumps(values.tolist()).replace("-Infinity", "-1e999")


_ADVICE = {
    "SQLITE_BUSY": "is in use by another writer. Wait for that fit, or give this one its own path",
    "SQLITE_NOTADB": "is not a skqle store, and was left as it is. Use another path",
    "SQLITE_CORRUPT": "is damaged. Restore a copy of it",
    "SQLITE_CANTOPEN": "cannot be opened. Check that its folder exists and can be written to",
    "SQLITE_READONLY": "cannot be written to. Check its permissions, or work on a copy",
    "SQLITE_FULL": "cannot grow: the disk is full. It is whole; free some space and run again",
    "SQLITE_IOERR": "could not be written: the disk may be full. It is whole; free some space "
    "and run again",
}


@contextmanager
def _explained(file: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        code = "_".join(getattr(error, "sqlite_errorname", "").split("_")[:2])
        raise StoreError(f"{file} {_ADVICE.get(code, 'cannot be used')} ({error}).") from error
