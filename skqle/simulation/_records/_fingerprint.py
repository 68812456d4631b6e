"""Telling whether a log's simulations were made by the model at hand."""

import hashlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from enum import Enum
from typing import Any

from ..._base.exceptions import warn
from ...exceptions import SimulatorWarning
from ._log import SimulationLog, Status

AFRESH = "start afresh, with a new store and warm_start=False."


class Verdict(Enum):
    """Of repeating a run. The values of the last two say why it proves nothing."""

    SAME = "same"
    OTHER = "other"
    RANDOM = "the simulator gives different outputs for one seed"
    FAILED = "no finished run could be repeated"


class Provenance:
    """Repeats some of a log's runs, and notes in its fingerprint if another model adds to them.

    The fingerprint lists the versions of each of its parts that have made runs.
    """

    def __init__(self, functions: Mapping[str, Any], log: SimulationLog) -> None:
        self._functions, self._log = functions, log
        self._digests, self._verdict = fingerprint(functions), Verdict.SAME

    @contextmanager
    def recording(self, budget: int, replay: Callable[[], Verdict]) -> Iterator[None]:
        """The block in which to simulate."""
        log, n_done = self._log, self._log.count(Status.DONE)
        if not n_done:  # the notes describe no run
            for key in log.notes.keys() & {"fingerprint", "sizes"}:
                log.note(key, {})
        if (log.seeds[log.status == Status.DONE] >= 0).any():
            self._verdict = replay()
        if log.n_calls < budget:
            warn(*self.warnings())  # while there is still time to stop
        earlier = log.notes.get("fingerprint", {})
        joined = {k: sorted({*earlier.get(k, []), digest}) for k, digest in self._digests.items()}
        models = ["first", "other"] if self._verdict is Verdict.OTHER else ["first"]
        joined["model"] = max(earlier.get("model", []), models, key=len)
        log.note("fingerprint", earlier | joined)  # beforehand, since the process may be killed
        try:
            yield
        finally:
            if log.count(Status.DONE) <= n_done:
                log.note("fingerprint", earlier)

    def warnings(self) -> list[SimulatorWarning]:
        known = self._log.notes.get("fingerprint", {})
        # Where runs can be repeated, they tell more of the statistics than their source does.
        part = "program" if "simulator" in self._functions else "source of statistics"
        is_edited = part in self._digests and known.get(part) not in (None, [self._digests[part]])
        if self._verdict is Verdict.OTHER or len(known.get("model", [])) > 1:
            doubt = (
                "The simulator or its statistics changed since some of the reused simulations were "
                f"made: the same parameters and seed give other output. The fit is wrong; {AFRESH}"
            )
        elif is_edited:
            doubt = (
                f"The {part} changed since some of the reused simulations were made. If that "
                f"alters the output, the fit is wrong: {AFRESH}"
            )
        elif self._verdict is not Verdict.SAME:
            doubt = (
                f"The reused simulations could not be checked, since {self._verdict.value}. If "
                f"they are of another model, the fit is wrong: {AFRESH}"
            )
        else:
            return []
        return [SimulatorWarning(doubt)]


def fingerprint(functions: Mapping[str, Any]) -> dict[str, str]:
    """Digests of a `Command` with its files, and of the statistics for lack of a simulator."""
    texts = {}
    if isinstance(model := functions.get("simulator"), dict):
        texts["program"] = repr([model.get("command"), model.get("files")])
    if (statistics := functions.get("statistics")) is not None:
        texts["source of statistics"] = _source(statistics)
    return {part: hashlib.sha256(text.encode()).hexdigest()[:16] for part, text in texts.items()}


def _source(function: Any) -> str:
    with suppress(OSError, AttributeError):
        return inspect.getsource(function) if inspect.isfunction(function) else function.__name__
    return type(function).__name__
