"""Serve a journal's answers, after asking the solver whether a few of them are still its own.

Only points that the run asks for are solved again, and the run gets the recorded answer. It counts those points
anyway, so the check changes neither its path nor its counts, and stays within its budget.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from pymc_subset.simulators.jobs import Failure, Outcome
from pymc_subset.simulators.journal import Journal, JournalError, Record
from pymc_subset.simulators.solver import Outputs

# A difference is noise if it is within this many times the range of the solver's own answers at that point.
# With up to three repeats, normal noise is rarely taken for a change.
_NOISE_RANGES = 10
_MOST_REPEATS = 3
# An output this much smaller than the largest may be a zero with rounding errors, and is judged as if of that size.
_SMALLEST_SCALE = 1e-7
# An error offers a tolerance this many times the difference it found, since other points may differ more.
_OFFERED_MARGIN = 10
# A wider tolerance would pass real changes, so it is never offered.
_WIDEST_OFFERED = 0.01
_TINY = np.finfo(float).tiny


class Request(NamedTuple):
    """The points that a batch needs, and what can be done with one of them."""

    gradient: bool
    keys: list[bytes]
    solve: Callable[[bytes], Outcome]
    describe: Callable[[bytes], str]
    warn: Callable[[str], None]


class _Series:
    """Chooses which records of one series are solved again.

    They are the most unusual of the first batch; the latest, which lies nearest to failure and shows a change during
    the run; and one without a finite output, if the run meets any.
    """

    def __init__(self, records: dict[bytes, Record]) -> None:
        self.records = records
        self.latest = self.find_latest()
        self._is_begun = self._has_met_invalid = False

    def find_latest(self) -> bytes | None:
        latest = None
        for key, record in reversed(self.records.items()):
            if np.isfinite(record.outputs).any():
                if not record.interrupted:
                    return latest or key
                # Of the calls that ended after Ctrl-C, the first is the likeliest to have been cut short.
                latest = key
        return latest

    def choose(self, keys: list[bytes]) -> list[bytes]:
        """The records to check among those that a batch asks for."""
        outputs = np.array([self.records[key].outputs for key in keys])
        valid = np.isfinite(outputs).any(axis=1)
        usual = valid & [key != self.latest and not self.records[key].interrupted for key in keys]
        chosen = []
        if usual.any() and not self._is_begun:
            self._is_begun = True
            distance = np.abs(_finite(outputs) - np.median(_finite(outputs[usual]), axis=0))
            score = (distance / (distance.max(axis=0) + _TINY)).sum(axis=1)
            chosen.append(keys[int(np.where(usual, score, -1).argmax())])
        if self.latest is not None and self.latest in keys:
            chosen.append(self.latest)
        if not valid.all() and not self._has_met_invalid:
            self._has_met_invalid = True
            chosen.append(keys[int(valid.argmin())])
        return chosen

    def remove_like(self, record: Record) -> list[bytes]:
        """Remove the records that share with a wrong one a reason to be wrong, though the solver is the same."""
        if record.interrupted:
            keys = [key for key, other in self.records.items() if other.interrupted]
        elif np.isnan(record.outputs).all():
            # A licence server that was down, or a time limit on a busy machine.
            keys = [key for key, other in self.records.items() if np.isnan(other.outputs).all()]
        else:
            return []
        for key in keys:
            del self.records[key]
        self.latest = self.find_latest()
        return keys


class Replay:
    """One run's reading of a journal.

    Parameters
    ----------
    journal, name
        The journal, and its solver's name for messages.
    tolerance
        The relative difference that is no change, or None to check nothing.
    budgeted
        Whether the checks must make no more calls than the journal has saved.
    """

    def __init__(self, journal: Journal, name: str, tolerance: float | None, budgeted: bool) -> None:
        self.journal = journal
        self._name, self._tolerance, self._is_budgeted = name, tolerance, budgeted
        self._calls_saved = 0 if budgeted else math.inf
        members: dict[tuple[bool, int], dict[bytes, Record]] = {}
        for gradient, records in journal.records.items():
            for key, record in records.items():
                members.setdefault((gradient, record.series), {})[key] = record
        self._series = {which: _Series(records) for which, records in members.items()}

    def record(self, gradient: bool, answers: Mapping[bytes, Outputs], interrupted: bool) -> None:
        """Write to the journal. A run remembers its own answers, so only other callers are served these later."""
        new = self.journal.record(gradient, answers, interrupted)
        if not self._is_budgeted and new:
            series = self._series.setdefault((gradient, self.journal.series[gradient]), _Series({}))
            self.journal.records[gradient] |= new
            series.records |= new
            series.latest = series.find_latest()

    def serve(self, request: Request) -> dict[bytes, np.ndarray]:
        """The flattened outputs of those points that the journal holds, or a `JournalError`."""
        records = self.journal.records[request.gradient]
        asked: dict[int, list[bytes]] = {}
        for key in request.keys:
            if key in records:
                asked.setdefault(records[key].series, []).append(key)
        corrected: dict[bytes, np.ndarray] = {}
        if self._tolerance is not None:
            for number, keys in asked.items():
                corrected |= self._check_series(request, self._series[request.gradient, number], keys)
        if corrected:
            with self.journal.recording():
                self.journal.record(request.gradient, {key: (new,) for key, new in corrected.items()}, False)
        return {key: records[key].outputs for key in request.keys if key in records} | corrected

    def _check_series(self, request: Request, series: _Series, keys: list[bytes]) -> dict[bytes, np.ndarray]:
        """Check the records that are due. Returns the new answers that take a record's place."""
        due = series.choose(keys)
        self._calls_saved += len(keys) - len(due)
        if not due:
            return {}
        # An output near zero, as a margin is at failure, is judged on the scale of its neighbours.
        scale = np.median(np.abs(_finite([series.records[key].outputs for key in keys])), axis=0)
        scale = np.maximum(scale, _SMALLEST_SCALE * scale.max() + _TINY)
        corrected = {}
        for key in due:
            latest = series.latest
            if (new := self._check(request, series, key, scale)) is not None:
                corrected[key] = new
            if series.latest != latest and series.latest in keys and series.latest not in due:
                due.append(series.latest)
                self._calls_saved -= 1
        self.journal.ignore_own_state()
        return corrected

    def _check(self, request: Request, series: _Series, key: bytes, scale: np.ndarray) -> np.ndarray | None:
        assert self._tolerance is not None
        record, path, inputs = series.records[key], self.journal.path, request.describe(key)
        name = f"the gradient of {self._name}" if request.gradient else self._name
        old, new = record.outputs, _solve(request, key)
        if isinstance(new, str):
            if not np.isnan(old).all():
                request.warn(
                    f"The answers in the journal {path} are used unchecked, and may be another solver's: {name} now "
                    f"fails at the recorded inputs {inputs} with {new}"
                )
            return None
        size = np.maximum(np.abs(_finite(old)), scale)
        change = _difference(old, new, size)
        if change.max() <= self._tolerance:
            if key == series.latest:
                self.journal.series[request.gradient] = record.series
            return None

        worst = change.argmax()
        found = f"At inputs {inputs} the journal {path} has {old[worst]:.12g}, but {name} now gives {new[worst]:.12g}"
        if dropped := series.remove_like(record):
            self._calls_saved -= len(dropped) - 1
            self.journal.discard(request.gradient, dropped)
            kind = "ended after Ctrl-C" if record.interrupted else "gave NaN"
            request.warn(f"{found}. The calls that {kind}, {len(dropped)} in all, are dropped and solved again.")
            return new
        if self._is_noise(request, key, old, new, size):
            request.warn(
                f"{found}, and does not repeat its own answer either. The journal is used, but a change within that "
                "noise cannot be seen. Make the noise a model variable, or give simulator() a tolerance in recheck=."
            )
            return None
        offered = _OFFERED_MARGIN * change.max()
        allow = f"recheck={offered:.1g} or " if offered <= _WIDEST_OFFERED else ""
        raise JournalError(
            f"{found}, so the journal was written by another solver. An input file, an external program or a worker "
            "may have changed. The records were left untouched. To use them, undo the change; if the difference does "
            f"not matter, pass {allow}recheck=False to simulator(). To start afresh, give another path."
        )

    def _is_noise(self, request: Request, key: bytes, old: np.ndarray, new: np.ndarray, size: np.ndarray) -> bool:
        answers = [new]
        while len(answers) <= _MOST_REPEATS and self._calls_saved >= 1:
            self._calls_saved -= 1
            if isinstance(again := _solve(request, key), str) or not _difference(new, again, size).any():
                return False
            answers.append(again)
            nearest = np.min([_difference(old, answer, size) for answer in answers], axis=0)
            with np.errstate(over="ignore"):
                ranges = np.ptp(_finite(answers), axis=0) / size
                # Among many outputs, some have a small range by chance.
                noise = _NOISE_RANGES * np.maximum(ranges, np.median(ranges[ranges > 0]) if ranges.any() else 0.0)
            if ((nearest <= self._tolerance) | ((nearest <= noise) & (ranges > 0))).all():
                return True
        return False


def _solve(request: Request, key: bytes) -> np.ndarray | str:
    """The flattened outputs, or why there are none."""
    try:
        outcome = request.solve(key)
    except JournalError:
        raise
    except Exception as error:
        # Such as an executor that has been shut down, which a finished run does not need.
        return f"{type(error).__name__}: {error}"
    return outcome.message if isinstance(outcome, Failure) else np.concatenate([x.ravel() for x in outcome])


def _finite(values: np.ndarray | list[np.ndarray]) -> np.ndarray:
    return np.nan_to_num(np.asarray(values), posinf=0.0, neginf=0.0)


def _difference(old: np.ndarray, new: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Each output's relative difference: none between two NaNs, and infinite between NaN and a number."""
    with np.errstate(invalid="ignore", over="ignore"):
        relative = np.abs(old - new) / size
    same = (old == new) | (np.isnan(old) & np.isnan(new))
    return np.where(same, 0.0, np.where(np.isnan(relative), np.inf, relative))
