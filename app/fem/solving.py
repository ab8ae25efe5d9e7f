"""From a sample to the solution of a system's equations, and to the values of its responses."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from app.fem.batches import LEAST_SAMPLES, Batch
from app.fem.bindings import Bindings, Sample, median_sample, spread_of
from app.fem.domain import Domain, everywhere, shared_errors, total
from app.fem.options import Options
from app.fem.recent import Recent
from app.fem.spec import ModelSpec
from app.fem.stages import Stage
from app.fem.system import System
from app.mesh.spec import Array
from app.support.errors import InputError

#: After Newton's method fails, the inputs move from the median to the sample in so many steps.
_CONTINUATION = (4, 32)


class Solver:
    """Holds a system at one sample at a time, once it is started. All methods are collective.

    Attributes:
        outputs: Each response, and its columns among the `width` values of all.
        probe: A sample for checks: each input is off its median, and each field is uneven.
        batch: For a single linear equation.
        notes: Remarks for the user.
    """

    def __init__(self, spec: ModelSpec, domain: Domain, system: System):
        self.spec, self.domain, self.system, self.comm = spec, domain, system, domain.comm
        with shared_errors(self.comm):
            self.bindings = Bindings(spec, system.bindings, domain.whole.dimension)
        outputs = list(system.responses.values())
        ends = np.cumsum([0, *(output.size for output in outputs)]).tolist()
        self.outputs = list(zip(outputs, map(slice, ends, ends[1:]), strict=True))
        self.width: int = ends[-1]
        self.median = median_sample(spec, self.bindings.field_points)
        self.probe = self._other_sample()
        unknowns = [equation.unknown for equation in system.equations]
        self.varying = {binding.coefficient for binding in self.bindings.random}.union(unknowns)
        checks = [partial(self.assign, sample) for sample in (self.probe, self.median)]
        self.stages = [Stage(domain, each, self.varying, checks) for each in system.equations]
        self.batch: Batch | None = None
        self.notes: list[str] = []
        self.recent = Recent(self.comm, self.median)
        self._unknowns = [unknown.x.array for unknown in unknowns]

    def start(self, chosen: Options) -> None:
        """Make the solvers with these options, and solve at the median.

        Raises:
            InputError: If that fails.
        """
        self.configure(chosen)
        for stage in self.stages:
            stage.restart()
            solved = stage.solve()
            if solved and stage.linear.multigrid and "shared" in stage.linear.failed:
                stage.linear.multigrid = False
                self.configure(chosen)
                self.notes.append(
                    f"multigrid does not converge on this model of {stage.unknowns:,} unknowns, "
                    "as happens with thin parts and flat cells. A direct solver takes over, "
                    "which needs more memory."
                )
                solved = stage.solve()
            if not solved and not stage.is_linear:
                stage.restart()
                solved = stage.solve(sturdy=True)
            (stage.keep_start if solved else stage.restart)()
            self._require_solution(stage, solved)
        self.recent.add(self.median, self.solutions())

    def configure(self, chosen: Options) -> None:
        """Make the solvers anew with these options."""
        self.assign(self.median)
        self.recent.clear()
        for stage in self.stages:
            stage.configure(self.spec.solver.tolerance, chosen)
        if self.batch:
            self.batch.close()
        self.batch = Batch(self.stages[0].linear) if len(self.stages) == 1 else None

    def assign(self, sample: Sample) -> bool:
        """Set the coefficients, and tell whether they make physical sense."""
        return everywhere(self.comm, self.bindings.assign(sample))

    def solve(self, sample: Sample, known: Sequence[Array] | None = None) -> bool:
        """Set the coefficients and the unknowns, which may be `known`; and tell if that worked."""
        if not self.assign(sample):
            return False
        if known:
            for unknown, solution in zip(self._unknowns, known, strict=True):
                unknown[:] = solution
            return True
        solved = self._solve_stages()
        if not solved and not all(stage.is_linear for stage in self.stages):
            solved = any(self._continue(sample, steps) for steps in _CONTINUATION)
        if solved:
            self.recent.add(sample, self.solutions())
        return solved

    def groups(self, count: int) -> list[range]:
        """The indices of `count` samples, in groups of like size that a batch can hold."""
        number = -(-count // (self.batch.size if self.batch and self.batch.size else 1))
        return [range(k * count // number, (k + 1) * count // number) for k in range(number)]

    def solve_each(self, samples: Sequence[Sample], *, recall: bool = False) -> Iterator[bool]:
        """`solve` each in turn, side by side where that gains; with `recall`, only if it is new."""
        for group in self.groups(len(samples)):
            known = {index: self.recent.find(samples[index]) if recall else None for index in group}
            new = {index: samples[index] for index in group if not known[index]}
            if len(new) >= LEAST_SAMPLES:
                known |= self._solve_together(new)
            for index in group:
                yield self.solve(samples[index], known[index])

    def solutions(self) -> list[Array]:
        """A copy of each unknown's present values."""
        return [unknown.copy() for unknown in self._unknowns]

    def values(self) -> Array:
        """Of all responses at the present solution, shape (P,); all NaN if one is not finite."""
        values = total(
            self.comm, np.concatenate([[], *(each.values() for each, _ in self.outputs)])
        )
        return values if np.isfinite(values).all() else np.full(self.width, np.nan)

    def evaluate(self, sample: Sample) -> Array:
        """The `values` of a sample, by one solve or a recent one; NaN if that fails."""
        solved = self.solve(sample, self.recent.find(sample))
        return self.values() if solved else np.full(self.width, np.nan)

    def close(self) -> None:
        """Destroy the PETSc objects."""
        for made in (self.batch, *self.stages, *self.system.responses.values()):
            if made:
                made.close()

    def _solve_stages(self) -> bool:
        for stage in self.stages:
            stage.restart()
            if not stage.solve():
                return False
        return True

    def _solve_together(self, samples: dict[int, Sample]) -> dict[int, list[Array]]:
        assert self.batch is not None
        (stage,), starts, found = self.stages, {}, {}
        for index, sample in samples.items():
            if self.assign(sample):
                stage.jacobian.update()
                if self.batch.add(stage.start_step()[:, 0]):
                    (starts[index],) = self.solutions()
                elif self.solve(sample):  # While its matrix is still there.
                    found[index] = self.solutions()
        for (index, start), change in zip(
            starts.items(), self.batch.solve(guess=True), strict=True
        ):
            if change is not None:
                found[index] = [start - stage.equation.to_ghosts(change[:, None])[:, 0]]
                self.recent.add(samples[index], found[index])
        return found

    def _continue(self, sample: Sample, steps: int) -> bool:
        for stage in self.stages:
            stage.restart()
        for share in np.arange(1, steps + 1) / steps:
            self.assign({k: share * v + (1 - share) * self.median[k] for k, v in sample.items()})
            if not all(stage.solve(sturdy=True) for stage in self.stages):
                return False
        return True

    def _other_sample(self) -> Sample:
        rng, sample, whole = np.random.default_rng(0), dict(self.median), self.domain.whole
        for name, median in self.median.items():
            shift = rng.uniform(0.3, 1, median.shape if name in self.spec.variables else ())
            if name in self.spec.fields:
                waves = rng.uniform(3, 9, whole.dimension) / whole.extent
                shift = np.sin(self.bindings.field_points[name] @ waves + shift)
            for share in (1, -1, 0.01):  # The first that makes physical sense.
                moved = np.asarray(median + share * spread_of(self.spec, name) * shift)
                if self.assign(sample | {name: moved}):
                    sample[name] = moved
                    break
        return sample

    def _require_solution(self, stage: Stage, solved: bool) -> None:
        if self.spec.python and stage.is_singular():
            raise InputError(
                "the residual's Jacobian is singular at the median inputs. Is the part free to "
                "move, or is nothing fixed? Add supports with model.fix."
            )
        if not solved and not stage.is_linear:
            raise InputError(
                "Newton's method does not converge at the median inputs. Check the residual and "
                "the size of the loads, or put a better first guess into the unknown."
            )
        if not solved:
            raise InputError(
                "the model cannot be solved at the median inputs. Look for stiffnesses or loads "
                "of extreme size, and for badly shaped cells.",
                "model",
            )
