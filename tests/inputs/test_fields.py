"""Kernels and their expansions, against exact eigenpairs and dense Nyström solutions."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy import optimize, sparse, special

from app.inputs import Marginal, mesh_expansion, mode_table
from app.inputs.field import FieldSpec, Region, expand_fields
from app.inputs.kernels import Kernel
from app.inputs.spectrum import Truncation
from app.support.errors import InputError

EXPONENTIAL, GAUSSIAN = Kernel("exponential"), Kernel("gaussian")
KERNELS = [EXPONENTIAL, GAUSSIAN, Kernel("matern", 1.5)]


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


def midpoints(sides, count):
    along = np.ceil(np.array(sides) * (count / math.prod(sides)) ** (1 / len(sides))).astype(int)
    return (np.indices(along).reshape(len(sides), -1).T + 0.5) / along * sides


def block(*sides, keep=None):
    """A box from the origin, or the part of it where `keep` holds."""

    def rule(count, _):
        points = midpoints(sides, count)
        points = points[keep(points)] if keep else points
        return points, np.ones(len(points))

    return Region(f"{sides} {keep}", np.zeros(len(sides)), np.array(sides, dtype=float), rule)


def expand(region, kernel, *length, terms=None, variance=0.95, **options):
    spec = FieldSpec(
        marginal=Marginal("normal", 0, 1),
        kernel=kernel,
        length=length,
        truncation=Truncation(terms, variance),
        **options,
    )
    return expand_fields({"f": spec}, np.eye(1), region)["f"]


def exact_exponential(length, terms, x):
    """The eigenvalues of exp(-|dx| / length) on (0, 1), and its modes at x."""

    def phase(w, k):
        return w + 2 * math.atan(w * length) - k * math.pi

    w = np.array([optimize.brentq(phase, 0, k * math.pi, (k,)) for k in range(1, terms + 1)])
    eigenvalues = 2 * length / (1 + (w * length) ** 2)
    shapes = np.sin(np.outer(x, w) + np.arctan(w * length))
    return eigenvalues, shapes * np.sqrt(eigenvalues / (0.5 + eigenvalues / 2))


def test_kernels_are_their_formulas():
    r = np.concatenate([[0], np.geomspace(1e-9, 30, 400)])
    s3, s5, s2 = math.sqrt(3) * r, math.sqrt(5) * r, math.sqrt(2) * r[1:]
    for kernel, exact in [
        (EXPONENTIAL, np.exp(-r)),
        (GAUSSIAN, np.exp(-(r**2))),
        (Kernel("matern", 0.5), np.exp(-r)),
        (Kernel("matern", 1.0), np.append(1, s2 * special.k1(s2))),
        (Kernel("matern", 1.5), (1 + s3) * np.exp(-s3)),
        (Kernel("matern", 2.5), (1 + s5 + s5**2 / 3) * np.exp(-s5)),
    ]:
        found = kernel.matrix(np.zeros((1, 2)), np.outer(r, [0.6, 0.8]))[0]
        assert found == pytest.approx(exact, abs=1e-11)
    smoothest = Kernel("matern", 50).matrix(np.zeros((1, 1)), r[:, None])[0]
    assert smoothest == pytest.approx(np.exp(-(r**2) / 2), abs=0.005)


@pytest.mark.parametrize(("domain", "tolerance"), [("mesh", 0.01), ("box", 0.003)])
def test_the_exact_eigenpairs_of_the_exponential_kernel(domain, tolerance):
    length, terms = 0.01, 150
    field = expand(block(1), EXPONENTIAL, length, terms=terms, domain=domain)
    x = np.linspace(0, 1, 201)
    eigenvalues, modes = exact_exponential(length, terms, x)
    assert field.eigenvalues == pytest.approx(eigenvalues, rel=tolerance)
    ours = field.modes(x[:, None])
    assert ours @ ours.T == pytest.approx(modes @ modes.T, abs=tolerance / 2)


@pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: kernel.name)
@pytest.mark.parametrize(
    ("sides", "length", "points"),
    [((2, 1), (0.5, 1.0), (9, 6)), ((1, 1), (0.4,), (7, 7)), ((1, 1, 2), (0.7,), (5, 5, 4))],
)
def test_a_box_split_by_symmetry_gives_the_whole_nystrom_problem(kernel, sides, length, points):
    rules = [special.roots_legendre(count) for count in points]
    grid = np.stack(np.meshgrid(*(x for x, _ in rules), indexing="ij"), -1).reshape(-1, len(sides))
    nodes = (grid + 1) / 2 * sides
    roots = np.sqrt(math.prod(np.ix_(*(w / 2 for _, w in rules))).ravel())
    covariance = kernel.matrix(nodes / length, nodes / length)
    field = expand(block(*sides), kernel, *length, terms=len(nodes), domain="box", points=points)
    exact = np.linalg.eigvalsh(covariance * np.outer(roots, roots))[::-1]
    assert field.eigenvalues == pytest.approx(exact[: field.terms], abs=1e-11)
    assert field.modes(nodes) @ field.modes(nodes).T == pytest.approx(covariance, abs=1e-8)


@pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: kernel.name)
def test_an_l_shaped_domain_with_a_length_an_axis(kernel):
    def keep(points):
        return (points[:, 0] < 1) | (points[:, 1] < 0.5)

    region, length = block(2, 1, keep=keep), np.array([0.8, 0.3])
    field = expand(region, kernel, *length, terms=20)
    points = region.rule(2 * 32**2, length)[0]
    covariance = kernel.matrix(points / length, points / length)
    exact = np.linalg.eigvalsh(covariance / len(points))[::-1]
    assert field.eigenvalues == pytest.approx(exact[:20], rel=0.04)
    modes = field.modes(points)
    held = modes.T @ modes / len(points)
    assert held == pytest.approx(np.diag(field.eigenvalues), abs=1e-3)
    assert np.linalg.eigvalsh(covariance - modes @ modes.T)[0] > -1e-8  # Never too much variance.


@pytest.mark.parametrize("domain", ["mesh", "box"])
def test_a_smooth_field_in_3d_has_its_kernels_covariance(domain):
    length, options = (1.0, 2.0, 0.5), {"points": (12,)} if domain == "box" else {}
    field = expand(block(1, 2, 0.5), GAUSSIAN, *length, variance=0.9995, domain=domain, **options)
    assert field.eigenvalues[:-1].sum() < 0.9995 <= field.variance_share
    points = np.random.default_rng(0).random((50, 3)) * length
    exact = np.exp(-np.sum(((points[:, None] - points) / length) ** 2, axis=2))
    assert field.modes(points) @ field.modes(points).T == pytest.approx(exact, abs=0.004)


@pytest.mark.parametrize("options", [{}, {"domain": "box", "points": (30,)}], ids=["mesh", "box"])
def test_more_terms_or_another_unit_leave_the_first_terms_alone(options):
    points = np.random.default_rng(0).random((30, 2))
    few = expand(block(1, 1), EXPONENTIAL, 0.3, terms=10, **options).modes(points)
    many = expand(block(1, 1), EXPONENTIAL, 0.3, terms=70, **options).modes(points)
    scaled = expand(block(1000, 1000), EXPONENTIAL, 300, terms=10, **options).modes(1000 * points)
    assert many[:, :10] == pytest.approx(few, abs=1e-7)
    assert scaled == pytest.approx(few, abs=1e-7)


@pytest.mark.parametrize("options", [{}, {"domain": "box", "points": (20,)}], ids=["mesh", "box"])
def test_a_kernel_longer_than_the_domain_drops_its_round_off(options):
    field = expand(block(1, 1), GAUSSIAN, 5, terms=400, **options)
    assert field.terms < 60 and field.eigenvalues.min() > 0
    variances = np.sum(field.modes(midpoints((1, 1), 100)) ** 2, axis=1)
    assert variances == pytest.approx(1, abs=1e-8)
    shift, missed = field.expansion.shift, field.expansion.missed
    assert field.modes(midpoints((1, 1), 100)) @ shift == pytest.approx(1, abs=1e-3)
    assert missed < 1e-6


@pytest.mark.parametrize("single", [False, True])
def test_a_table_of_modes_in_blocks(monkeypatch, single):
    monkeypatch.setattr(mode_table, "_BLOCK_ENTRIES", 300)
    monkeypatch.setattr(mode_table, "DOUBLE_PRECISION_BYTES", 0 if single else 2**30)
    field, random = expand(block(1), EXPONENTIAL, 0.2, terms=8), np.random.default_rng(0)
    points, u, v = random.random((100, 1)), random.random((3, 8)), random.random((3, 100))
    table, modes = mode_table.tabulate(field, points), field.modes(points)
    assert table.product(u) == pytest.approx(u @ modes.T, abs=1e-6 if single else 1e-12)
    assert np.sum(table.pull_back(v) * u) == pytest.approx(np.sum(table.product(u) * v), rel=1e-12)
    v[:, 30:80] = v[1] = 0
    assert table.pull_back(sparse.csr_array(v)) == pytest.approx(table.pull_back(v), rel=1e-12)


@pytest.mark.parametrize(("side", "is_single"), [(2, True), (2000, False)])
def test_single_precision_serves_only_where_it_is_accurate(monkeypatch, side, is_single):
    field = expand(block(side, 1), EXPONENTIAL, 1, terms=30)
    points = np.random.default_rng(0).random((500, 2)) * [side, 1]
    exact = field.modes(points)
    monkeypatch.setattr(mesh_expansion, "_MANY_DISTANCES", 0)
    assert field.modes(points) == pytest.approx(exact, abs=1e-4)
    assert np.array_equal(field.modes(points), exact) != is_single


def test_no_matrix_over_all_points_is_formed():
    tracemalloc.start()
    field = expand(block(1, 1), EXPONENTIAL, 0.5, terms=10)
    table = mode_table.tabulate(field, midpoints((1, 1), 40_000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert table.points == 40_000 and peak < 8 * 40_000**2 / 50


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variance": 0.999}, "more than 5,000 terms"),
        ({"terms": 6000}, "limit on a mesh is 5,000"),
        ({"terms": 200, "domain": "box", "points": (10,)}, "at most as many terms"),
        ({"terms": 200, "domain": "box", "points": (1000,)}, "over the limit of 40,000"),
    ],
)
def test_too_many_terms_or_points(options, message):
    with pytest.raises(InputError, match=message):
        expand(block(1, 1), EXPONENTIAL, 0.1, **options)
