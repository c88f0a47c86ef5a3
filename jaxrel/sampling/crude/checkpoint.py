"""A Monte Carlo run's file. Samples are addressed by number, so running totals are all the state that there is."""

import hashlib
import json
import os
import time
import warnings
from pathlib import Path
from typing import Any

from jaxrel.engine.seeded_samples import Tally
from jaxrel.external.black_box import BlackBox
from jaxrel.external.source_code import SourceCode, are_different
from jaxrel.io.atomic import FileHeldError, write_atomically
from jaxrel.model.problem import Problem
from jaxrel.results.diagnostics import Diagnostic
from jaxrel.sampling.crude.fingerprint import Fingerprint

_FORMAT = "jaxrel checkpoint"
_VERSION = 2  # adds the problem's `steps`
_COLUMNS = ("samples", "failed", "undefined", "extreme")
_SECONDS_BETWEEN_SAVES = 3.0  # more write less often, and lose more to a crash
_RETRY_SECONDS = 60.0  # each try at a held file stalls the run, and each wait risks more of it
_MAX_BYTES = 2**28  # far above any real checkpoint, so that a wrong file is refused unread
_RECOUNT_SAMPLES = 10**6  # more notice a smaller change in g, and delay the resumed run
_RECOUNT_OPERATIONS = 10**9  # the same trade, for a costly g


class Checkpoint:
    """Opens the file, or starts one. A file that belongs to another run is refused and left as it is."""

    def __init__(self, path: str | os.PathLike[str], problem: Problem, seed: int, dtype: str, reuse: bool) -> None:
        self._path, self._name = Path(path).resolve(), os.fspath(path)
        self._provisional: Tally | None = None  # the latest total, if it is one that the next replaces
        self._saved_at, self._is_saved = time.monotonic(), True
        self._is_new = not self._path.exists()
        self.warnings: tuple[str, ...] = ()
        fingerprint, source = Fingerprint(problem), {"source": _compute_source_digests(problem)}
        if self._is_new:
            self._run: dict[str, Any] = {"seed": seed, "dtype": dtype, "problem": fingerprint.record | source}
            self.totals: list[Tally] = []
            self._write()  # now, so that a path that cannot be written does not cost a run
            return
        self._run, self.totals = _read_checkpoint(self._path, self._name)
        for key, value in (("seed", seed), ("dtype", dtype)):
            if self._run[key] != value:
                raise ValueError(
                    f"{self._name} is the checkpoint of a run with {key}={self._run[key]!r}, not {value!r}. "
                    f"Use that {key}, or another file."
                )
        if difference := fingerprint.difference(self._run["problem"]) or self._recount_sample(problem):
            raise ValueError(
                f"{self._name} is the checkpoint of another problem: {difference}. Use another file, or delete "
                "this one to start again."
            )

        is_edited = any(map(are_different, self._run["problem"].get("source", ()), source["source"]))
        if is_edited and not reuse and not self._has_same_counts(problem):
            raise ValueError(
                f"{self._name} is the checkpoint of another problem: the source code of g differs. Use another file, "
                "or pass reuse_checkpoint=True if the edit changes no value of g."
            )
        self._run["problem"] |= source
        if fingerprint.warning:
            self.warnings = (
                Diagnostic(
                    "checkpoint_unverified",
                    f"The checkpoint {self._name} is used, but is not verified: {fingerprint.warning}.",
                ),
            )

    def _recount(self, problem: Problem, samples: int) -> Tally:
        seeded_samples = problem.model.build_evaluator().create_samples(self._run["seed"], self._run["dtype"])
        *_, total = seeded_samples.tallies([samples], look_ahead=True)
        return total

    def _has_same_counts(self, problem: Problem) -> bool:
        """Whether counting every sample again is affordable, and gives the stored total."""
        if not self.totals:
            return True
        return (
            self._sample_count <= _get_recount_limit(problem)
            and self._recount(problem, self._sample_count) == self.totals[-1]
        )

    def _recount_sample(self, problem: Problem) -> str | None:
        """Count the first samples again, which shows a change in g that falls between the fingerprint's points."""
        max_samples = min(_RECOUNT_SAMPLES, _get_recount_limit(problem), self._sample_count // 10)
        if not (affordable := [total for total in self.totals if total.samples <= max_samples]):
            return None
        old = affordable[-1]
        new = self._recount(problem, old.samples)
        # Another machine rounds otherwise, and may judge a sample that lies on g = 0 the other way.
        allowed = 2 + (1e-2 if self._run["dtype"] == "float32" else 1e-4) * (old.failed + old.undefined)
        if abs(new.failed - old.failed) + abs(new.undefined - old.undefined) <= allowed:
            return None
        return (
            f"of its first {old.samples:,} samples {old.failed:,} failed and {old.undefined:,} were undefined, "
            f"not {new.failed:,} and {new.undefined:,}"
        )

    @property
    def _sample_count(self) -> int:
        return self.totals[-1].samples if self.totals else 0

    def add(self, total: Tally, *, lasting: bool) -> None:
        """Note a total that goes beyond those held, and save if it is time to."""
        if total.samples <= self._sample_count:
            return
        self._is_saved = False
        self.totals = [*(each for each in self.totals if each is not self._provisional), total]
        self._provisional = None if lasting else total
        if time.monotonic() - self._saved_at >= _SECONDS_BETWEEN_SAVES:
            self._save()

    def close(self) -> None:
        if not self._is_saved:
            self._save()
        elif self._is_new and not self.totals:  # an empty checkpoint would make the corrected call fail
            self._path.unlink(missing_ok=True)

    def _save(self) -> None:
        try:
            self._write()
        except FileHeldError as error:
            self._saved_at = time.monotonic() + _RETRY_SECONDS
            warnings.warn(
                Diagnostic(
                    "checkpoint_not_saved", f"{error.strerror} The run is not affected, but its checkpoint lags behind."
                ),
                stacklevel=2,
            )

    def _write(self) -> None:
        counts = {column: [getattr(total, column) for total in self.totals] for column in _COLUMNS}
        content = {"format": _FORMAT, "version": _VERSION, "counts": counts, **self._run}
        fields = {**content, "sha256": _compute_checksum(content)}
        lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in fields.items()]
        with write_atomically(self._path) as file:
            file.write(("{\n" + ",\n".join(lines) + "\n}\n").encode())
        self._saved_at, self._is_saved = time.monotonic(), True


def _get_recount_limit(problem: Problem) -> int:
    model = problem.model
    return _RECOUNT_OPERATIONS // model.cost.operations if model.limit_state.budget.has_spare_calls else 0


def _compute_source_digests(problem: Problem) -> list[str]:
    """Of g, each conditional and the solver. They show an edit that changes g only where no value is compared."""
    functions = [each.function for each in problem.model.functions] + [problem.solver] * bool(problem.solver)
    return [(each if isinstance(each, BlackBox) else SourceCode(each)).compute_digest() for each in functions]


def _compute_checksum(content: dict[str, Any]) -> str:
    """Of the values and not of the bytes, so that line ends and indentation do not matter."""
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def _read_checkpoint(path: Path, name: str) -> tuple[dict[str, Any], list[Tally]]:
    if not path.is_file():
        raise ValueError(f"checkpoint must name a file, and {name} is not one. Write, for instance, 'run.json'.")
    try:
        if path.stat().st_size > _MAX_BYTES:
            raise ValueError("it is far too large")
        content = json.loads(path.read_bytes())
        if not isinstance(content, dict) or content.get("format") != _FORMAT:
            raise ValueError("it is of another format")
        if content["version"] <= _VERSION:
            if content.pop("sha256") != _compute_checksum(content):
                raise ValueError("its checksum does not match")
            rows = zip(*(content["counts"][column] for column in _COLUMNS), strict=True)
            return {key: content[key] for key in ("seed", "dtype", "problem")}, [Tally(*row) for row in rows]
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"{name} is damaged, or not a jaxrel checkpoint ({cause}). Use another file, or delete this one to "
            "start again."
        ) from error
    raise ValueError(
        f"{name} has format version {content['version']}, newer than the {_VERSION} that this jaxrel reads. "
        "Upgrade jaxrel."
    )
