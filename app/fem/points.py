"""UFL at any points of any cells, evaluated in NumPy.

DOLFINx compiles an expression for fixed reference positions, so a point force, a cut cell or a
response at a point would each need a kernel of their own. Here UFL reduces an expression to
arithmetic on its operands: components of functions and of their gradients. Those are sparse
products, and UFL differentiates the arithmetic.
"""

import mpi4py.MPI  # noqa: F401  # isort: skip  It must be loaded before DOLFINx.

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse, special
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.traversal import unique_post_traversal

from app.fem.domain import Domain
from app.fem.sites import Sites, mapping
from app.mesh.data import Indices
from app.mesh.spec import Array
from app.support.errors import InputError

type Expr = ufl.core.expr.Expr
type Function = fem.Function
type Coefficient = Function | PointCoefficient

#: So many points are evaluated at a time, which bounds the memory of the intermediate values.
_CHUNK = 2**15

_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.Conj: np.real,
    classes.Real: np.real,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: special.erf,
    classes.BesselI: special.iv,
    classes.BesselJ: special.jv,
    classes.BesselK: special.kv,
    classes.BesselY: special.yv,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Conditional: np.where,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}


class PointCoefficient(ufl.Coefficient):
    """A scalar in UFL whose `array` has one value for each of `count` points."""

    def __init__(self, mesh: Any, count: int):
        element = basix.ufl.element("DG", mesh.basix_cell(), 0)
        super().__init__(ufl.FunctionSpace(mesh.ufl_domain(), element))
        self.array = np.zeros(count)


def entries(coefficient: Coefficient) -> Array:
    """This rank's numbers of a coefficient, as a view."""
    return coefficient.array if isinstance(coefficient, PointCoefficient) else coefficient.x.array


def label_points(points: Array) -> tuple[Indices, Indices]:
    """Number the distinct points in order of appearance: each row's label, each label's row."""
    order = np.lexsort(points.T)
    new = np.ones(len(points), dtype=bool)
    new[1:] = np.diff(points[order], axis=0).any(axis=1)
    leaders = np.empty(len(points), dtype=np.int64)
    leaders[order] = order[new][np.cumsum(new) - 1]
    first, labels = np.unique(leaders, return_inverse=True)
    return labels, first


def scalar_spaces(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    """The innermost subspaces, in the order of the components."""
    if not space.num_sub_spaces:
        yield space
    for index in range(space.num_sub_spaces):
        yield from scalar_spaces(space.sub(index))


def components(expression: Expr) -> list[Expr]:
    """Each component as plain arithmetic on components of terminals and of their gradients."""
    lowered = _without_labels(expand_derivatives(expression), {})
    indices = np.ndindex(expression.ufl_shape)
    return [expand_indices(lowered[index] if index else lowered) for index in indices]


class Operand(NamedTuple):
    """A component of a UFL terminal: its value if `slot` is 0, else its slope along an axis."""

    terminal: Any
    component: tuple[int, ...]
    slot: int


class PointValues:
    """The components of a UFL `expression` at `sites`, which lie in this rank's cells.

    It may use the coordinates, constants, `PointCoefficient`s, and functions of Lagrange's kind
    with their gradients. If it has a test function, its components are that function's factors.
    An expression of `PointCoefficient`s alone needs no sites, and nor does a number.

    Attributes:
        coefficients: Those that it reads.
        tests: The test function's operand that each component multiplies.

    Raises:
        InputError: If the expression uses anything else.
    """

    def __init__(self, domain: Domain, expression: Expr, sites: Sites | None = None):
        self.expression = expression = ufl.as_ufl(expression)
        self._domain, self._sites = domain, sites
        self._symbols: dict[Operand, Any] = {}
        scalars = [self._with_symbols(scalar, {}) for scalar in components(expression)]
        self.tests = [each for each in self._symbols if isinstance(each.terminal, ufl.Argument)]
        if self.tests:
            scalars = [_slope(scalars[0], self._symbols[test]) for test in self.tests]
            zeros = {self._symbols.pop(test): ufl.zero() for test in self.tests}
            scalars = [ufl.replace(scalar, zeros) for scalar in scalars]
        terminals = dict.fromkeys(operand.terminal for operand in self._symbols)
        self.coefficients = [each for each in terminals if isinstance(each, ufl.Coefficient)]
        lengths = [len(entries(each)) for each in self.coefficients]
        self.count = max(lengths, default=1) if sites is None else len(sites.cells)
        self._scalars = scalars
        self._program = _Program(scalars, list(self._symbols.values()))
        self._slopes: dict[Coefficient, tuple[list[Operand], _Program]] = {}
        self._tables: dict[Any, Array] = {}
        self._dofs: dict[Any, tuple[np.ndarray, Any]] = {}
        self._readers = [self._reader(operand) for operand in self._symbols]

    def values(self) -> Array:
        """Shape (p, components)."""
        return self._program.run([read() for read in self._readers], self.count).T

    def slopes(self, coefficient: Coefficient) -> tuple[list[Operand], Array]:
        """The operands of `coefficient`, and the slopes by them: (operands, components, p)."""
        if coefficient not in self._slopes:
            operands = [each for each in self._symbols if each.terminal is coefficient]
            slopes = [_slope(f, self._symbols[each]) for each in operands for f in self._scalars]
            self._slopes[coefficient] = operands, _Program(slopes, list(self._symbols.values()))
        operands, program = self._slopes[coefficient]
        found = program.run([read() for read in self._readers], self.count)
        return operands, found.reshape(len(operands), len(self._scalars), self.count)

    def derivative(self, coefficient: Coefficient, weights: Array | None = None) -> Any:
        """Of the components' sum with `weights` (p, components): sparse, shape (p, entries)."""
        return _rows(*self._shares(coefficient, weights), len(entries(coefficient)))

    def gradient(self, coefficient: Coefficient, weights: Array) -> Array:
        """The sum of the rows of `derivative`, shape (1, entries)."""
        dofs, shares = self._shares(coefficient, weights)
        sums = np.bincount(dofs.ravel(), shares.ravel(), len(entries(coefficient)))
        return sums.astype(float, copy=False)[None]

    def spread(self, operands: Sequence[Operand], factors: Array) -> tuple[np.ndarray, Array]:
        """A function's operands times `factors` (operands, ..., p), by the function's entries.

        Returns:
            The indices of the entries that each point reads, (p, k), and their shares, (..., p, k).
        """
        dofs: dict[tuple[int, ...], np.ndarray] = {}
        shares: dict[tuple[int, ...], Array] = {}
        for operand, factor in zip(operands, factors, strict=True):
            dofs[operand.component], table = self._basis(operand)
            shares[operand.component] = shares.get(operand.component, 0) + factor[..., None] * table
        return np.hstack(list(dofs.values())), np.concatenate(list(shares.values()), axis=-1)

    def _shares(self, coefficient: Coefficient, weights: Array | None) -> tuple[np.ndarray, Array]:
        operands, slopes = self.slopes(coefficient)
        slopes = slopes[:, 0] if weights is None else np.einsum("omp,pm->op", slopes, weights)
        # As for a root at zero: the value is finite, and 0 stands for its slope.
        slopes[~np.isfinite(slopes)] = 0
        return self.spread(operands, slopes)

    def _with_symbols(self, node: Expr, done: dict[Expr, Expr]) -> Expr:
        """A scalar expression with a plain symbol for each operand, by which UFL can derive."""
        if isinstance(node, classes.ConstantValue):
            return node
        if node not in done:
            if type(node) in _OPERATIONS:
                parts = [self._with_symbols(part, done) for part in node.ufl_operands]
                done[node] = node._ufl_expr_reconstruct_(*parts)
            elif (operand := _operand(node)) in self._symbols:
                done[node] = self._symbols[operand]
            else:
                done[node] = self._symbols[operand] = PointCoefficient(self._domain.mesh, 0)
        return done[node]

    def _reader(self, operand: Operand) -> Callable[[], Array]:
        terminal = operand.terminal
        if isinstance(terminal, PointCoefficient):
            return lambda: terminal.array
        if isinstance(terminal, fem.Function):
            array = terminal.x.array
            matrix = _rows(*self._basis(operand), len(array))
            return lambda: matrix @ array
        if isinstance(terminal, classes.SpatialCoordinate) and self._sites is not None:
            values = self._sites.points[:, operand.component[0]]
        elif isinstance(terminal, fem.Constant):
            values = np.full(self.count, terminal.value[operand.component])
        else:
            raise _refusal(type(terminal).__name__)
        return lambda: values

    def _basis(self, operand: Operand) -> tuple[np.ndarray, Array]:
        """The entries that the operand reads at each point, and their weights: (p, k) each."""
        if isinstance(operand.terminal, PointCoefficient):
            return np.arange(self.count)[:, None], np.ones((self.count, 1))
        assert self._sites is not None
        space = operand.terminal.ufl_function_space()
        key = (id(space), operand.component)
        if key not in self._dofs:
            flat = list(np.ndindex(space.value_shape)).index(operand.component)
            flat = space.components.get(operand.component, flat)  # If the tensor is symmetric.
            scalars = scalar_spaces(space)
            scalar = [each for each in scalars for _ in range(_size(each))][flat]
            element = scalar.ufl_element()
            if _size(scalar) > 1 or element.is_quadrature:
                raise _refusal(f"a function of the family {element.family_name}")
            self._dofs[key] = scalar.dofmap.list[self._domain.local[self._sites.cells]], element
        dofs, element = self._dofs[key]
        if (element, operand.slot) not in self._tables:
            self._tables[element, operand.slot] = self._tabulate(element, operand.slot)
        return dofs, self._tables[element, operand.slot]

    def _tabulate(self, element: Any, slot: int) -> Array:
        assert self._sites is not None
        if element.embedded_superdegree == 0 or not self.count:
            return np.full((self.count, element.dim), float(slot == 0))
        positions, which = self._positions
        table = element.basix_element.tabulate(min(slot, 1), positions)[..., 0]
        if not slot:
            return table[0, which]
        return np.einsum("pa,apk->pk", self._inverses[..., slot - 1], table[1:, which])

    @cached_property
    def _positions(self) -> tuple[Array, np.ndarray]:
        """The sites' distinct reference positions, and which of them each site has."""
        assert self._sites is not None
        labels, first = label_points(self._sites.positions)
        return self._sites.positions[first], labels

    @cached_property
    def _inverses(self) -> Array:
        """Of the Jacobians. A collapsed cell has none at its collapsed corner: take the least."""
        assert self._sites is not None
        _, jacobians = mapping(self._domain.whole, self._sites.cells, self._sites.positions)
        sizes = np.abs(jacobians).max(axis=(1, 2), keepdims=True)
        regular = np.abs(np.linalg.det(jacobians / sizes)) > 1e-9
        jacobians[regular] = np.linalg.inv(jacobians[regular])
        jacobians[~regular] = np.linalg.pinv(jacobians[~regular])
        return jacobians


class _Program:
    """Scalar expressions of `symbols`, as a list of NumPy calls in which each part occurs once."""

    def __init__(self, expressions: Sequence[Expr], symbols: Sequence[Any]):
        slots = {symbol: index for index, symbol in enumerate(symbols)}
        self._steps: list[tuple[Callable[..., Any], list[int]]] = []
        for expression in expressions:
            for node in unique_post_traversal(expression):
                if node in slots:
                    continue
                slots[node] = len(slots)
                if isinstance(node, classes.ConstantValue):
                    self._steps.append((float(node).__float__, []))
                else:
                    operands = [slots[operand] for operand in node.ufl_operands]
                    self._steps.append((_OPERATIONS[type(node)], operands))
        self._results = [slots[expression] for expression in expressions]

    @np.errstate(all="ignore")
    def run(self, operands: Sequence[Array], count: int) -> Array:
        """Shape (expressions, count), from each symbol's values (count,)."""
        found = np.empty((len(self._results), count))
        for start in range(0, count, _CHUNK):
            values = [operand[start : start + _CHUNK] for operand in operands]
            for operation, slots in self._steps:
                values.append(operation(*[values[slot] for slot in slots]))
            for row, slot in enumerate(self._results):
                found[row, start : start + _CHUNK] = values[slot]
        return found


def _rows(columns: np.ndarray, values: Array, width: int) -> Any:
    """A sparse matrix from each row's `columns` and `values`, (p, k) each, which it shares."""
    starts = np.arange(len(columns) + 1, dtype=columns.dtype) * columns.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(columns), width))


def _size(space: fem.FunctionSpace) -> int:
    return int(space.ufl_element().reference_value_size)


def _slope(expression: Expr, symbol: Any) -> Expr:
    return expand_derivatives(ufl.diff(expression, symbol))


def _without_labels(node: Expr, done: dict[Expr, Expr]) -> Expr:
    """Undo `ufl.variable`, which `expand_indices` would take for the same in each component."""
    if isinstance(node, classes.Variable):
        return _without_labels(node.expression(), done)
    if node.ufl_operands and node not in done:
        parts = [_without_labels(part, done) for part in node.ufl_operands]
        done[node] = node._ufl_expr_reconstruct_(*parts)
    return done.get(node, node)


def _operand(node: Expr) -> Operand:
    indices: tuple[int, ...] = ()
    if isinstance(node, classes.Indexed):
        node, indices = node.ufl_operands[0], tuple(map(int, node.ufl_operands[1]))
    slot = 0
    if isinstance(node, classes.Grad):
        node, indices, slot = node.ufl_operands[0], indices[:-1], 1 + indices[-1]
    if node.ufl_operands:
        raise _refusal(type(node).__name__)
    return Operand(node, indices, slot)


def _refusal(what: str) -> InputError:
    return InputError(
        f"{what} cannot be read at nodes. Use the coordinates, constants, and "
        "Lagrange functions with their first derivatives."
    )
