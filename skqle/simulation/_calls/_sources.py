"""Sources of random numbers other than `rng`, as a worker sees them."""

import dis
import os
import pickle
import random
import time
import zlib
from collections.abc import Iterator, Mapping
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from ._inspect import captured, instructions, is_users, parts

GENERATORS = (
    np.random.Generator,
    np.random.BitGenerator,
    np.random.RandomState,
    np.random.SeedSequence,
    random.Random,
)
SEEDERS = {"default_rng", "RandomState", "Random", "seed", "manual_seed", "PCG64", "MT19937"}


class Draws(NamedTuple):
    """Where one call's random numbers came from."""

    used_rng: bool
    marks: frozenset[int]  # one per other generator; calls that share a mark shared numbers
    unseeded: bool  # whether one of those is known not to have been seeded from rng
    process: int
    start: float
    end: float

    def overlaps(self, other: "Draws") -> bool:
        """Threads that share a generator see the same states, but get different numbers."""
        return self.process == other.process and self.start < other.end and other.start < self.end


class Watch:
    """Notes the state of `rng`, of the global generators, and of those that functions hold."""

    def __init__(self, functions: Mapping[str, Any], rng: np.random.Generator) -> None:
        held = [part for part in parts(*functions.values()) if isinstance(part, GENERATORS)]
        usable = [g for g in held if not isinstance(g, random.SystemRandom)]
        self._generators = [rng, np.random, random, *usable]
        self._start = time.perf_counter()
        self._before = list(map(_state, self._generators))

    def draws(self) -> Draws:
        """What was drawn since."""
        of_rng, *others = zip(self._before, map(_state, self._generators))
        marks, unseeded = set(), False
        for before, after in others:
            if before != after:
                # A call that may have seeded the generator is known by where it left it.
                went_on = before.stream is not None and before.stream == after.stream
                marks.add(before.place if went_on else after.place)
                unseeded |= went_on
        when = os.getpid(), self._start, time.perf_counter()
        return Draws(of_rng[0] != of_rng[1], frozenset(marks), unseeded, *when)


class _State(NamedTuple):
    place: int
    stream: int | None = None  # changed by seeding but not by drawing; only PCG has one


def _state(generator: Any) -> _State:
    if generator is random or isinstance(generator, random.Random):
        return _State(hash(generator.getstate()[1]))
    if generator is np.random or isinstance(generator, np.random.RandomState):
        return _State(zlib.crc32(pickle.dumps(generator.get_state(legacy=False))))
    if isinstance(generator, np.random.SeedSequence):
        return _State(zlib.crc32(pickle.dumps(generator.state)))
    bits = getattr(generator, "bit_generator", generator)
    state, n_spawned = bits.state, getattr(bits.seed_seq, "n_children_spawned", 0)
    is_pcg = isinstance(bits, np.random.PCG64 | np.random.PCG64DXSM)
    place = zlib.crc32(pickle.dumps((state, n_spawned)))
    return _State(place, state["state"]["inc"] if is_pcg else None)


def constant_seeds(simulator: Any) -> Iterator[str]:
    """Calls such as `default_rng(0)` in a simulator's code, unless they are in a branch.

    A generator made anew in each call leaves no state to watch, so only the code can show it.
    """
    for function in parts(simulator):
        if isinstance(function, FunctionType) and is_users(function):
            yield from _seeding_calls(function)


def _seeding_calls(function: FunctionType) -> Iterator[str]:
    code, branch_end, has_rvs = function.__code__, 0, False
    steps = [step for step in instructions(code) if step.opname != "PUSH_NULL"]
    stored = {step.argval for step in steps if "STORE" in step.opname}
    values = {name: value for name, value in captured(function).items() if name not in stored}
    for before, argument, after in zip(steps, steps[1:], steps[2:]):
        if before.opcode in dis.hasjrel:
            branch_end = max(branch_end, before.argval)
        name = before.argval if before.opcode in dis.hasname else None
        has_rvs |= name == "rvs"
        is_variable = argument.opname in ("LOAD_GLOBAL", "LOAD_DEREF")
        seed = values.get(argument.argval) if is_variable else argument.argval
        if before.offset < branch_end or "LOAD" not in argument.opname or type(seed) is not int:
            continue
        # The names of a call's keywords follow its last argument, as a constant tuple.
        constant = code.co_consts[after.arg or 0] if after.opcode in dis.hasconst else None
        keywords = constant if isinstance(constant, tuple) else ()
        if name in SEEDERS and (keywords or "CALL" in after.opname):
            yield f"{name}({seed})"
        elif has_rvs and keywords[-1:] == ("random_state",):
            yield f"rvs(random_state={seed})"
        elif keywords[-1:] == ("random_seed",):  # msprime's name, which optimisers do not share
            yield f"a function with random_seed={seed}"
