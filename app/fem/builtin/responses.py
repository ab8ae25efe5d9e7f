"""The responses of a problem file: where each is read, its value, and its derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from app.fem.builtin.parameters import Materials
from app.fem.builtin.probes import Probes, StressProbes
from app.fem.builtin.weak_form import WeakForm
from app.fem.domain import total
from app.fem.physics.invariants import stress_measures
from app.fem.sites import Nodes, Sites, point_sites, quadrature_sites
from app.fem.spec import Response
from app.mesh import boundary_distance, locate, nearest_gauss_point, select_any
from app.mesh.data import format_point
from app.mesh.spec import Array


@dataclass(frozen=True)
class Reading:
    """A quantity at some sites: `choose` picks the bin that is the response."""

    quantity: str
    sites: Sites
    choose: Callable[[Array], np.intp] = np.argmax


def plan_reading(response: Response, nodes: Nodes, *, revolves: bool) -> Reading:
    """The sites of a response that is read at a point, or reduced over a place."""
    mesh = nodes.mesh
    if response.at is not None:
        key = f"{response.key}.at"
        if response.sample == "gauss-point":
            cell, position, _ = nearest_gauss_point(mesh, response.at, nodes.order, key)
            return Reading(response.quantity, point_sites(mesh, np.array([cell]), position[None]))
        return Reading(response.quantity, point_sites(mesh, *locate(mesh, response.at, key)))
    selection = select_any(mesh, response.place) if response.place else []
    dimension, rows = selection[0] if selection else (mesh.dimension, mesh.vertices)
    if response.reduce in ("max", "min"):
        # Groups of several dimensions all count; a condition only repeats its highest one.
        chosen = selection if response.place and response.place.on else [(dimension, rows)]
        sites = _join([nodes.sites(*found) for found in chosen])
        return Reading(
            response.quantity, sites, np.argmax if response.reduce == "max" else np.argmin
        )
    sites = quadrature_sites(mesh, dimension, rows, 2 * nodes.order)
    weights = sites.weights
    radii = sites.points[:, 0]
    if revolves and (response.reduce == "integral" or radii.max() > 1e-8 * mesh.extent):
        weights = 2 * np.pi * radii * weights
    if response.reduce == "mean":
        weights = weights / weights.sum()
    return Reading(response.quantity, replace(sites, weights=weights))


def describe_move(response: Response, nodes: Nodes, point: Array) -> str:
    """A note on where a ``gauss-point`` response is really read."""
    asked = np.array(response.at)[: len(point)]
    return (
        f"{response.name} is read at the Gauss point {format_point(point)}: "
        f"{np.linalg.norm(point - asked):.3g} from {format_point(asked)}, and "
        f"{boundary_distance(nodes.mesh, point):.3g} from the nearest boundary."
    )


class Gauges:
    """Evaluates `readings`, all with one set of probes for the solution and one for the stress."""

    def __init__(self, form: WeakForm, materials: Materials, readings: Sequence[Reading]):
        self._comm = form.domain.comm
        self._components = form.physics.names(form.physics.solution)
        self._measures = stress_measures(form.physics.stress_components)
        self._bins = [int(reading.sites.bins.max()) + 1 for reading in readings]
        self._readings, self._rows = [], []
        groups: tuple[list[Sites], list[Sites]] = ([], [])
        for reading in readings:
            own = reading.sites.take(np.flatnonzero(form.domain.local[reading.sites.cells] >= 0))
            group = groups[reading.quantity in self._measures]
            start = sum(len(sites.cells) for sites in group)
            group.append(own)
            self._readings.append(replace(reading, sites=own))
            self._rows.append(slice(start, start + len(own.cells)))
        plain, stressed = ([sites for sites in group if len(sites.cells)] for group in groups)
        self._solution = Probes(form, _join(plain)) if plain else None
        self._stress = StressProbes(form, materials, _join(stressed)) if stressed else None
        self.bindings = self._stress.parameters.bindings if self._stress else []
        self._values = np.empty((0, 1, len(self._components)))
        self._tensors = np.empty((0, 6))
        self._chosen: list[np.intp] = []

    def read(self) -> list[float]:
        """Each reading's value, the same on all ranks."""
        self.probe()
        totals = [self.totals(index) for index in range(len(self._readings))]
        self._chosen = [r.choose(bins) for r, bins in zip(self._readings, totals, strict=True)]
        return [bins[chosen] for bins, chosen in zip(totals, self._chosen, strict=True)]

    def probe(self) -> None:
        """Take the solution and the stress at all sites."""
        if self._solution:
            self._values = self._solution.values()
        if self._stress:
            self._tensors = self._stress.values()

    def totals(self, index: int, quantity: str | None = None) -> Array:
        """All bins of one reading, after `probe`; or of another `quantity` of the same kind."""
        reading, rows = self._readings[index], self._rows[index]
        quantity = quantity or reading.quantity
        if quantity in self._measures:
            values = self._measures[quantity].values(self._tensors[rows])
        else:
            values = self._values[rows, 0, self._components.index(quantity)]
        sites = reading.sites
        bins = np.bincount(sites.bins, sites.weights * values, self._bins[index])
        return total(self._comm, bins.astype(float))

    def add_adjoint(self, weights: Array, by_unknown: Array) -> None:
        """Add this rank's part of the derivative of ``weights @ read()`` to `by_unknown`."""
        by_values, by_tensors = np.zeros_like(self._values), np.zeros_like(self._tensors)
        for index in np.flatnonzero(weights):
            reading = self._readings[index]
            active = np.flatnonzero(reading.sites.bins == self._chosen[index])
            shares = weights[index] * reading.sites.weights[active]
            rows = self._rows[index].start + active
            if reading.quantity in self._measures:
                gradient = self._measures[reading.quantity].gradients(self._tensors[rows])
                by_tensors[rows] = shares[:, None] * gradient
            else:
                by_values[rows, 0, self._components.index(reading.quantity)] = shares
        if self._solution:
            self._solution.add_adjoint(by_values, by_unknown)
        if self._stress:
            self._stress.add_adjoint(by_tensors, by_unknown)


def _join(groups: Sequence[Sites]) -> Sites:
    """All sites in a row, with each group's bins after those of the one before."""
    starts = np.cumsum([0, *(sites.bins.max() + 1 for sites in groups)])
    shifted = [replace(sites, bins=sites.bins + starts[k]) for k, sites in enumerate(groups)]
    return Sites(*map(np.concatenate, zip(*(vars(s).values() for s in shifted), strict=True)))
