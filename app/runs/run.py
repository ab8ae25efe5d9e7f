"""An open run: its folder, its settings and its model, on all ranks.

Every rank goes through the same calls here and gets the same values, so code that uses a run may
branch on those. A limit state is wrapped on its way to a method like this:

    each group's model -> recorded -> spread over the ranks -> replayed -> the method, on rank 0
"""

import os
import platform
import signal
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from app.parallel import signals
from app.parallel.launcher import Comm, unused_tasks
from app.parallel.layout import check_group_size
from app.parallel.pool import ChunkObserver
from app.parallel.ranks import checked, world
from app.reliability.errors import Interrupted, SettingError
from app.reliability.limit_state import Array, BatchFunction, LimitState
from app.reliability.margins import with_margins
from app.reliability.methods import ChosenMethod
from app.reliability.result import plain
from app.report.files import CONVERGENCE, PAGE, seed_folder
from app.runs import resume
from app.runs.folder import (
    FAILED_SOLVES,
    JOURNAL,
    STEPS,
    FailedSolves,
    Manifest,
    RunFolder,
    open_run_folder,
)
from app.runs.journal import MODEL_REVISION, Writer, journal_files, next_prefix, recorded
from app.runs.options import Options, settle_mesh_check, settle_method
from app.runs.progress import ProgressLine
from app.runs.provenance import code_digest, describe_problem
from app.runs.replay import Kind, Replay, Stale, load_journal
from app.support.errors import InputError, RunError

if TYPE_CHECKING:
    from app.problem import BuiltProblem, Problem

#: Two hosts' models may differ by this much, through rounding in the fields' expansions.
_SAME_MODEL = 1e-4


class _NotStored(Exception):
    """A run that may only be replayed has asked for a row that the journal lacks."""


def _not_stored(rows: Array) -> Array:
    raise _NotStored


@contextmanager
def open_run(target: "Problem | LimitState", /, **options: Any) -> Iterator["OpenRun"]:
    """Take the run's folder and settle its settings. `options` are those of `estimate`."""
    with ExitStack() as held:
        yield OpenRun(Options.of(target, **options), held)


class OpenRun:
    """A run whose folder and model last as long as `held`. All methods are collective.

    Bad options are refused here, before the model is built.

    Attributes:
        announce: Shows a line at once, on rank 0 alone.
        folder: Where it is stored, if it is.
        files: That folder's records. Only rank 0 may write them.
        method: With all of its settings.
        mesh_settings: Those for the mesh check that are not the default.
        problem: A result's ``problem``.
        notes: Remarks for the result; `drive` adds to them.
        has_begun: Whether this invocation has recorded itself, in order to make solves.
    """

    def __init__(self, options: Options, held: ExitStack, whole: "OpenRun | None" = None):
        ranks = world()
        group_size = check_group_size(options.ranks_per_solve, ranks.size)
        self.options = options
        self.announce = options.announce if ranks.is_root else lambda line: None
        self.folder = options.output
        self.is_root = ranks.is_root
        self.on_root = ranks.on_root
        self.has_begun = False
        self._unused_in_steps = 0
        self._manifest: Manifest | None = None
        self._rank, self._held, self._whole = ranks.rank, held, whole
        self._absorbed = held.enter_context(signals.catching()) if self.folder else set()
        self.files, self.problem, self.method, self.mesh_settings, self.notes = ranks.on_root(
            self._settle
        )
        self.groups = ranks.groups(group_size if options.has_mesh else 1)

    @property
    def settings(self) -> dict[str, Any]:
        """All that repeats the run."""
        return plain(self.method.options()) | self.mesh_settings

    @property
    def earlier(self) -> Manifest | None:
        """The record of the run that was in the folder."""
        return self.files.stored if self.files else None

    @cached_property
    def built_if_any(self) -> "BuiltProblem | None":
        """The problem's model, built on first use; None for a bare limit state."""
        if self._whole or not self.options.problem:
            return self._whole.built_if_any if self._whole else None
        built = self._held.enter_context(closing(self.build(self.options.problem.build)))
        for doubt in built.warnings:
            self.announce(f"Warning: {doubt.message}")
        return built

    @property
    def built(self) -> "BuiltProblem":
        """That of a run which is known to have a problem."""
        assert self.built_if_any
        return self.built_if_any

    def build[T](self, function: Callable[[Comm], T]) -> T:
        """Build a further model on every solve group, from that group's communicator."""
        return self.groups.build(function)

    def on_first_group[T](self, function: Callable[[], T]) -> T:
        """Call a function that needs a model, outside the journal."""
        return self.groups.on_first(function)

    @contextmanager
    def with_seed(self, seed: int, *, first: bool) -> Iterator["OpenRun"]:
        """One of the repeated runs in this one's folder, on the same model."""
        options = replace(
            self.options,
            given=self.settings | {"mesh_check": True, **self.mesh_settings, "seed": seed},
            output=self.folder and seed_folder(self.folder, seed),
            report=self.options.report and first,
            repeated=False,
        )
        with ExitStack() as held:
            one = OpenRun(options, held, whole=self)
            one.notes = list(self.notes)
            yield one
            self.has_begun |= one.has_begun

    def begin(self) -> None:
        """Record the run in its folder. That waits for the model, which may yet be refused."""
        if self.files and not self.has_begun:
            self.has_begun = True
            dimension = int((self.built_if_any or self.options.target).dimension)
            self.on_root(lambda: self._record(dimension))

    def drive[T](
        self,
        built: "BuiltProblem | None",
        function: Callable[[LimitState], T],
        *,
        step: str | None = None,
        extras: Mapping[str, BatchFunction] | None = None,
    ) -> T:
        """Call `function` on rank 0, with a limit state on all ranks and through the journal.

        It is called again if stored replies turn out not to hold any more, without those.

        Args:
            built: The model; None for the run's bare limit state.
            function: What asks for solves.
            step: The name of a journal of its own, for any work but the run's estimate.
            extras: Further jobs for the limit state.
        """
        self.begin()
        model = self._limit_state(built)
        if built and self.groups.count > 1:
            _require_one_model(built)
        model = replace(model, extras={**model.extras, **(extras or {})})
        folder = self.folder and (self.folder / STEPS / step if step else self.folder)
        observer = self.options.observer
        tell: ChunkObserver | None = None
        if isinstance(observer, ProgressLine):
            tell = partial(observer.within_batch, step)
        with self._blaming_the_model(), ExitStack() as stack:
            solved = model
            if folder:
                prefix = self.on_root(lambda: next_prefix(folder / JOURNAL))
                writer = stack.enter_context(closing(Writer(prefix, self._rank)))
                solved = recorded(model, writer if self.groups.leads else None)
                tell = tell or (lambda row, rows: None)  # A kill then loses a chunk, not a batch.
            if spread := stack.enter_context(self.groups.spread(solved, tell)):
                value = self._replayed(function, model, spread, built, folder, bool(step))
        value, self.notes = self.on_root(lambda: (value, self.notes))
        return value

    def _replayed[T](
        self,
        function: Callable[[LimitState], T],
        model: LimitState,
        spread: LimitState,
        built: "BuiltProblem | None",
        folder: Path | None,
        is_step: bool,
    ) -> T:
        """Rank 0's part of `drive`."""
        # The spot check of the run's own journal vouches for the steps of the same revision.
        kinds = [Kind.EARLIER_REVISION] if is_step else list(Kind)
        left_out: list[Kind] = []
        while True:
            failed = FailedSolves(folder and folder / FAILED_SOLVES, model.dimension, built)
            replay = self._replay(model, spread.jobs(), folder, kinds, left_out, failed.add)
            if replay.unused and not left_out:
                self.announce(f"Resuming {folder}: {replay.unused:,} calls are stored.")
            try:
                value = function(replay.wrap(model))
                if not (replay.solved and signals.received()):
                    replay.confirm()
                break
            except Stale as stale:
                left_out.append(resume.set_aside(self.options, stale))
                self.announce(
                    f"Starting again without the stored solves that no longer hold: {stale}."
                )
        if not is_step:
            self.notes += failed.notes()
        if replay.solved and replay.unused and not signals.received():
            if is_step:  # One note counts for all steps.
                outdated = resume.unused_in_steps(self._unused_in_steps)
                self._unused_in_steps += replay.unused
                self.notes = [note for note in self.notes if note != outdated]
                self.notes.append(resume.unused_in_steps(self._unused_in_steps))
            else:
                self.notes.append(resume.unused(replay, left_out, self.earlier, self.method))
        return value

    def recall[T](
        self, function: Callable[[LimitState], T], *, check: bool
    ) -> tuple[T | None, bool]:
        """As `drive` for a finished run: the journal must answer all, and nothing is written.

        Returns:
            The function's value, or None if it asked for more; and whether what was served still
            holds, as far as a spot `check` shows.
        """
        options, model = self.options, self._limit_state(self.built_if_any)
        value, holds = None, True
        with self._blaming_the_model(), self.groups.spread(recorded(model, None)) as spread:
            if spread:
                resume.require_same_dimension(options, self.earlier, model.dimension)
                jobs = spread.jobs() | dict.fromkeys(model.jobs(), _not_stored)
                replay = self._replay(model, jobs, self.folder, list(Kind) if check else [])
                try:
                    with suppress(_NotStored):
                        value = function(replay.wrap(model))
                    replay.confirm()
                except Stale as stale:
                    resume.set_aside(options, stale)
                    holds = False
        return self.on_root(lambda: (value, holds))

    def stored(self, name: str) -> dict[str, Any] | None:
        """A JSON document of the run that is being resumed, if it has one of this name."""
        files = self.files
        return self.on_root(lambda: files.read(name)) if files and files.stored else None

    def store(self, document: dict[str, Any]) -> None:
        """Write the run's ``result.json``, if it has a folder."""
        if files := self.files:
            self.on_root(lambda: files.store(document))

    def store_convergence(self, document: dict[str, Any]) -> None:
        """Write ``convergence.json``, and put its warnings into the report of the folder's run."""

        def write(files: RunFolder) -> None:
            files.write(CONVERGENCE, document)
            if (files.path / PAGE).exists():
                from app.report.report import rewrite_report

                rewrite_report(files.path)

        if files := self.files:
            self.on_root(lambda: write(files))

    def tell_of_stop(self) -> None:
        """The caller's status tells of TERM or USR1, so they must not end the process."""
        self._absorbed |= {signal.SIGTERM, signal.SIGUSR1}

    def _settle(
        self,
    ) -> tuple[RunFolder | None, dict[str, Any] | None, ChosenMethod, dict[str, Any], list[str]]:
        options, files = self.options, None
        if options.output is not None:
            files = self._held.enter_context(open_run_folder(options.output, resume=options.resume))
        problem = describe_problem(options.problem) if options.problem else None
        stored = files.stored if files else None
        if stored:
            resume.require_same_problem(options, stored, problem and problem["fingerprint"])
        method, notes = settle_method(options, stored)
        if files and not files.locked:
            notes.append(
                "The folder's file system has no locks: do not start two runs in it at once."
            )
        if options.ranks_per_solve > 1 and not options.has_mesh:
            notes.append(
                "--ranks-per-solve was not used: there is no mesh to spread over the ranks."
            )
        if idle := unused_tasks(os.environ):
            notes.append(
                f"This is one process in a Slurm job of {idle + 1} tasks. To use them all, start "
                "it with `srun --mpi=pmi2` or mpirun."
            )
        return files, problem, method, settle_mesh_check(options, stored), notes

    def _record(self, dimension: int) -> None:
        assert self.files
        options, earlier = self.options, self.earlier
        resume.require_same_dimension(options, earlier, dimension)
        self._manifest = Manifest(
            settings=self.settings,
            method_table=options.method_table,
            fingerprint=self.problem and self.problem["fingerprint"],
            dimension=dimension,
            repeated=options.repeated,
            revision=self.method.revision,
            model_revision=MODEL_REVISION,
            code=earlier.code if earlier and earlier.code else code_digest(options.functions),
        )
        self.files.begin(self._manifest)

    def _limit_state(self, built: "BuiltProblem | None") -> LimitState:
        if built is None:
            assert isinstance(self.options.target, LimitState)
            return with_margins(checked(self.options.target))
        return self.build(lambda comm: built.limit_state_with_responses)  # It may solve.

    def _replay(
        self,
        model: LimitState,
        jobs: dict[str, BatchFunction],
        folder: Path | None,
        kinds: list[Kind],
        left_out: Collection[Kind] = (),
        watch: Callable[[str, Array, Array], None] = lambda *_: None,
    ) -> Replay:
        stored = load_journal(folder and folder / JOURNAL, model.dimension, left_out)
        check = resume.spot_check(self.options, self.earlier, model, kinds)
        return Replay(stored, jobs, check, watch)

    @contextmanager
    def _blaming_the_model(self) -> Iterator[None]:
        try:
            yield
        except SettingError as error:
            raise InputError(error.message, error.key) from None
        except (InputError, RunError, Interrupted):
            raise
        except Exception as error:
            if self.folder and journal_files(self.folder / JOURNAL):
                error.add_note(f"The solves so far are in {self.folder}: mend this, and resume.")
            elif not self.folder:
                error.add_note("To keep the solves of a run that fails, give it an output folder.")
            # So the user is to edit the function, and that edit calls for no warning.
            if self.is_root and self.files and self._manifest and self._manifest.code:
                with suppress(RunError):
                    self.files.begin(replace(self._manifest, code={}))
            raise


def _require_one_model(built: "BuiltProblem") -> None:
    """Refuse to go on if the ranks differ in mesh or fields, as those of two hosts may."""

    def signature() -> Array:
        inputs, points = built.inputs, built.mesh.points if built.mesh else np.zeros((1, 1))
        point = np.random.default_rng(0).standard_normal((1, built.dimension))
        values = inputs.at(dict.fromkeys(inputs.fields, points[:: 1 + len(points) // 8])).values(
            point
        )
        return np.hstack([len(points), np.abs(points).sum(), *map(np.ravel, values.values())])

    def compare(own: Array, first: Array) -> None:
        if own.shape != first.shape or not np.allclose(own, first, _SAME_MODEL, 0):
            raise RunError(
                f"The model on {platform.node()} has another mesh or other inputs than that of "
                "rank 0. Give all hosts the same files and libraries, or one shared cache."
            )

    own = world().everywhere(signature)
    world().everywhere(partial(compare, own, world().on_root(lambda: own)))
