"""The ways to multiply by a kernel's matrix to a given accuracy, each with its estimated cost.

Besides the FFT, tiles and the multipole method, a formula has plans that take it apart: into terms on
different axes, into distinct points, or into sites and times. Each piece is then planned in the same way.
That matters most for kernels with creases, which the multipole method cannot interpolate as a whole.

On 30,000 points, set-up and ten products with 16 columns are 2.4 times as fast by distinct points as by the
multipole method, twice as fast by slabs as by tiles, and 2.7 times as fast on a lattice as by slabs. Lags
save a quarter of the time of kriging at 300 stations on 100 days.

Costs are counted in the time that one entry of a simple compiled kernel takes, a nanosecond or two.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hodlrkit.kernels._evaluators import CompiledKernel, Evaluator
from hodlrkit.kernels._formula import Term
from hodlrkit.products._fft_product import find_grid, plan_fft
from hodlrkit.products._multipole import CannotInterpolate, Interpolation, Multipole
from hodlrkit.products._space_time import (
    Distinct,
    KroneckerSum,
    Lags,
    Multiply,
    Slabs,
    indicators,
    slab_skeleton,
)
from hodlrkit.products._tiles import Product, symmetric_product
from hodlrkit.support._checks import Array
from hodlrkit.support._errors import logger

# These costs were measured on one core with AVX-512. A factor of two in any of them matters little.
_CALLED_ENTRY_COST, _FACTOR_COST = 15.0, 0.8
# What each column adds to an entry.
_COLUMN_COST = 0.03
# The share of a symmetric matrix that is evaluated.
_MIRRORED_SHARE = 0.5
# For each column: a point of an FFT product, and a cell of a table of sites and times.
_FFT_COST, _CELL_COST = 30.0, 3.0
# The multipole's set-up, for each entry that a product applies: entries to evaluate, and other work.
_SKETCHED_ENTRIES, _DECOMPOSITION_COST = 3.0, 4.0
# Skeletons across a crease are several times as large, if they succeed at all.
_CREASE_PENALTY = 5.0
# The checks of lags and of slabs.
_CHECK_COST = 3e7
# If a piece fails, and its next plan is this much dearer, another plan for the whole is likely to be better.
_DEAREST_FALLBACK = 10.0
# Tiles on so few points are quicker than any other way.
_FEW_POINTS = 512
# Beyond so many columns, the dense coupling of the slabs would cost more than the rest of the product.
_MOST_SLAB_COLUMNS = 1024
# As for the FFT, the observations must fill an eighth of the table of sites and lags.
_MOST_CELLS_PER_POINT = 8


class Job(NamedTuple):
    """About so many products with so many columns each, to within ``error`` in the Frobenius norm."""

    error: float
    columns: int
    products: int

    def cost(self, evaluator: Evaluator, entries: float, is_mirrored: bool = False) -> float:
        """Of applying so many entries in every product."""
        evaluation = _entry_cost(evaluator) * (_MIRRORED_SHARE if is_mirrored else 1)
        return self.products * entries * (evaluation + _COLUMN_COST * self.columns)


class ProductPlan(NamedTuple):
    """``build`` returns the product, without noise, and a bound on its error, or raises CannotInterpolate."""

    name: str
    cost: float
    build: Callable[[], tuple[Multiply, float]]


def plans(evaluator: Evaluator, coordinates: Array, job: Job) -> list[ProductPlan]:
    """The plans that may beat tiles which evaluate every entry, with the cheapest first."""
    found = [*_whole_plans(evaluator, coordinates, job), *_plans_in_pieces(evaluator, coordinates, job)]
    return sorted(found, key=lambda plan: plan.cost)


def worthwhile_in_pieces(kernel: CompiledKernel, coordinates: Array, job: Job) -> list[ProductPlan]:
    """Those of them that take the formula or the points apart, and also beat the multipole method."""
    found = sorted(_plans_in_pieces(kernel, coordinates, job), key=lambda plan: plan.cost)
    limit = job.cost(kernel, len(coordinates) ** 2)
    if found:
        with contextlib.suppress(CannotInterpolate):
            limit = min(limit, _by_multipole(kernel, coordinates, job).cost)
    return [plan for plan in found if plan.cost < limit]


def first_success(candidates: Sequence[ProductPlan]) -> tuple[str, Multiply, float]:
    """The name, the product and the error of the first plan that can be built."""
    for plan in candidates:
        try:
            return plan.name, *plan.build()
        except CannotInterpolate as reason:
            logger.info("Products take a slower way, because %s", str(reason) or "the matrix is small.")
    raise CannotInterpolate("no plan succeeded.")


def _whole_plans(evaluator: Evaluator, coordinates: Array, job: Job) -> Iterator[ProductPlan]:
    if isinstance(evaluator, CompiledKernel):
        tiles = functools.partial(symmetric_product, evaluator, coordinates)
        cost = job.cost(evaluator, len(coordinates) ** 2, is_mirrored=True)
        yield ProductPlan("tiles", cost, lambda: (tiles, 0.0))
    if len(coordinates) > _FEW_POINTS and job.error > 0:
        with contextlib.suppress(CannotInterpolate):
            yield _by_multipole(evaluator, coordinates, job)


def _plans_in_pieces(kernel: Evaluator, coordinates: Array, job: Job) -> list[ProductPlan]:
    """The plans that take a formula or its points apart. Plain kernels on scattered points have none."""
    if (
        not isinstance(kernel, CompiledKernel)
        or not kernel.formula.factors
        or len(coordinates) <= _FEW_POINTS
    ):
        return []
    groups = _groups_of_terms(kernel)
    if len(groups) > 1:
        return [_by_groups(kernel, groups, coordinates, job)]
    kernel, coordinates = _restricted(kernel, kernel.formula.terms, coordinates)
    # Repeats and lattices save work only if each value is taken twice or more.
    are_repeated = all(2 * len(np.unique(axis)) <= len(coordinates) for axis in coordinates.T)
    if are_repeated:
        points = Distinct.of(coordinates)
        if 2 * len(points.rows) <= len(coordinates):
            return [_by_distinct_points(kernel, points, job)]
    if len(kernel.formula.terms) == 1 and len(kernel.formula.terms[0].independent_axes()) > 1:
        return list(_by_factors(kernel, coordinates, job))
    if not are_repeated:
        return []
    return [plan for axis in range(coordinates.shape[1]) for plan in _by_lags(kernel, coordinates, axis, job)]


def as_product(name: str, multiply: Multiply, error: float, nugget: Array, dtype: np.dtype) -> Product:
    """What a plan has built, with the nugget on its diagonal."""
    return Product(functools.partial(_with_nugget, multiply, nugget), (len(nugget),) * 2, dtype, name, error)


def _cheapest_piece(kernel: CompiledKernel, coordinates: Array, job: Job, growth: float = 1.0) -> ProductPlan:
    """The plan for a piece whose error counts ``growth`` times in the whole, where the job's is measured."""
    if len(coordinates) > _FEW_POINTS and (on_grid := plan_fft(kernel, coordinates)) is not None:
        cost = _FFT_COST * len(coordinates) * job.columns * job.products
        return ProductPlan("FFT", cost, lambda: (on_grid, 0.0))
    found = plans(kernel, coordinates, job._replace(error=job.error / growth))

    def build() -> tuple[Multiply, float]:
        affordable = [plan for plan in found if plan.cost <= _DEAREST_FALLBACK * found[0].cost]
        _, multiply, error = first_success(affordable)
        return multiply, error * growth

    return found[0]._replace(build=build)


def _assembled(pieces: list[ProductPlan], assemble: Callable[..., Multiply], own_cost: float) -> ProductPlan:
    """The plan that builds the pieces, and hands their products to ``assemble``."""

    def build() -> tuple[Multiply, float]:
        products, errors = zip(*(piece.build() for piece in pieces), strict=True)
        return assemble(*products), sum(errors)

    return ProductPlan("interpolation", own_cost + sum(piece.cost for piece in pieces), build)


def _by_multipole(evaluator: Evaluator, coordinates: Array, job: Job) -> ProductPlan:
    interpolation = Interpolation(evaluator, coordinates)
    entry = _entry_cost(evaluator)
    entries = interpolation.entries * (_CREASE_PENALTY if evaluator.has_creases else 1)
    set_up = entries * (_SKETCHED_ENTRIES * entry + _DECOMPOSITION_COST)
    check = (entries + interpolation.checked_rows * len(coordinates)) * entry
    cost = set_up + check + job.cost(evaluator, entries, is_mirrored=True)
    # To the set-up, a wide block or a dear kernel is like more products.
    products = job.cost(evaluator, 1)
    no_nugget = np.zeros(len(coordinates))
    build = functools.partial(interpolation.build, no_nugget, job.error, relative=False, products=products)
    return ProductPlan("interpolation", cost, build)


def _groups_of_terms(kernel: CompiledKernel) -> list[list[Term]]:
    """Terms that tie the same axes together share a group. A product of independent factors stays alone."""
    groups: dict[object, list[Term]] = {}
    constants = [term for term in kernel.formula.terms if not term.independent_axes()]
    for index, term in enumerate(kernel.formula.terms):
        if parts := term.independent_axes():
            groups.setdefault(parts[0] if len(parts) == 1 else index, []).append(term)
    if constants:
        # They may join any group but a product, which would no longer be one.
        key = next((key for key in groups if isinstance(key, frozenset)), None)
        groups.setdefault(key, []).extend(constants)
    return list(groups.values())


def _by_groups(kernel: CompiledKernel, groups: list[list[Term]], coordinates: Array, job: Job) -> ProductPlan:
    share = job._replace(error=job.error / len(groups))
    parts = []
    for terms in groups:
        part, own = _restricted(kernel, terms, coordinates)
        if part.formula.factors:
            parts.append(_cheapest_piece(part, own, share))
        else:
            # To a constant, all points are one.
            parts.append(_by_distinct_points(part, Distinct.of(np.zeros_like(own)), share))
    return _assembled(parts, lambda *products: functools.partial(_sum_of, products), 0.0)


def _by_distinct_points(kernel: CompiledKernel, points: Distinct, job: Job) -> ProductPlan:
    def assemble(multiply: Multiply) -> Multiply:
        return functools.partial(_through, indicators(points.labels), multiply)

    inner = _cheapest_piece(kernel, points.rows, job, points.most_repeats)
    return _assembled([inner], assemble, _table_cost(len(points.labels), job))


class _Side(NamedTuple):
    """Some factors of a term, on their own axes. An error in the others' matrix grows by up to ``peak``."""

    kernel: CompiledKernel
    points: Distinct
    peak: float

    @classmethod
    def of(cls, whole: CompiledKernel, term: Term, coordinates: Array) -> "_Side":
        kernel, own = _restricted(whole, [term], coordinates)
        points = Distinct.of(own)
        # A derivative is not largest at zero distance, so look at all scales, and along whole rows.
        scaled = np.outer(np.geomspace(1e-9, 1, 200), np.ptp(own, axis=0))
        rows = kernel.cross(points.rows[:: len(points.rows) // 4 + 1], points.rows)
        return cls(kernel, points, max(np.abs(kernel.at_offsets(scaled)).max(), np.abs(rows).max(), 1e-100))

    def plan(self, other: "_Side", job: Job, width: int) -> ProductPlan:
        """For a table with ``width`` columns, in half of the job's error."""
        half = Job(job.error / 2, job.columns * width, job.products)
        return _cheapest_piece(self.kernel, self.points.rows, half, other.peak * self.points.most_repeats)


def _by_factors(kernel: CompiledKernel, coordinates: Array, job: Job) -> Iterator[ProductPlan]:
    """The plans for one term that is a product of kernels on different axes."""
    (term,) = kernel.formula.terms
    parts = term.independent_axes()

    def sides(time_axes: frozenset[int]) -> tuple[_Side, _Side]:
        in_time = tuple(factor for factor in term.factors if factor.axes <= time_axes)
        in_space = tuple(factor for factor in term.factors if not factor.axes <= time_axes)
        terms = Term(term.coefficient, in_space), Term(1.0, in_time)
        return _Side.of(kernel, terms[0], coordinates), _Side.of(kernel, terms[1], coordinates)

    # Only one lattice is tried, and slabs are never nested, or many factors would have countless plans.
    counts = [len(Distinct.of(coordinates[:, sorted(axes)]).rows) for axes in parts]
    if 2 * min(counts) <= len(coordinates):
        yield _on_lattice(*sides(parts[np.argmin(counts)]), job)
    if len(parts) == 2:
        yield from (_by_slabs(kernel, coordinates, *sides(axes), job) for axes in parts if len(axes) == 1)


def _on_lattice(space: _Side, time: _Side, job: Job) -> ProductPlan:
    def assemble(in_space: Multiply, in_time: Multiply) -> Multiply:
        return KroneckerSum(space.points, indicators(time.points.labels), [(in_space, in_time)])

    site_count, time_count = len(space.points.rows), len(time.points.rows)
    sides = [space.plan(time, job, time_count), time.plan(space, job, site_count)]
    return _assembled(sides, assemble, _table_cost(site_count * time_count, job))


def _by_slabs(kernel: CompiledKernel, coordinates: Array, space: _Side, time: _Side, job: Job) -> ProductPlan:
    size = len(coordinates)
    order = np.argsort(time.points.labels, kind="stable")
    times = time.points.rows[time.points.labels[order]]
    limit = job.error / 2 / space.peak
    # The rank of a slab hardly depends on its size, so one in the middle stands for all.
    rank = len(slab_skeleton(time.kernel, times, 7, 16, limit)[0])

    # More slabs leave fewer exact entries, but give the table more columns. Balance the two costs.
    exact_cost = job.cost(kernel, size**2, is_mirrored=True)
    narrow, wide = (space.plan(time, job, rank * count) for count in (8, 16))
    slab_cost = max(wide.cost - narrow.cost, 0) / 8 + _table_cost(len(space.points.rows) * rank, job)
    most_slabs = min(size, _MOST_SLAB_COLUMNS) / rank
    count = max(int(min(math.sqrt(exact_cost / slab_cost), most_slabs)), 2)

    def build() -> tuple[Multiply, float]:
        slabs = Slabs(time.kernel, times, count, limit)
        in_space, space_error = wide.build()
        pairs = [(in_space, functools.partial(np.matmul, slabs.coupling))]
        between = KroneckerSum(space.points._replace(labels=space.points.labels[order]), slabs.weights, pairs)
        within = functools.partial(symmetric_product, kernel, coordinates[order], blocks=slabs.bounds)
        in_time_order = functools.partial(_sum_of, [between, within])
        product = functools.partial(_through, indicators(np.argsort(order)), in_time_order)
        return product, space_error + slabs.error * space.peak

    cost = _CHECK_COST + exact_cost / count + wide.cost + (count - 16) * slab_cost
    return ProductPlan("interpolation", cost, build)


def _by_lags(kernel: CompiledKernel, coordinates: Array, axis: int, job: Job) -> Iterator[ProductPlan]:
    """The plan that takes this axis for regular times, if it is that."""
    # A turn makes the kernel tell the past from the future.
    if any(factor.turn and axis in factor.turn[:2] for factor in kernel.formula.factors):
        return
    times = find_grid(coordinates[:, [axis]], kernel.embedding.origin[[axis]])
    if times is None:
        return
    sites = Distinct.of(coordinates * (np.arange(coordinates.shape[1]) != axis))
    site_count, time_count = len(sites.rows), int(times.cells.max()) + 1
    if site_count * time_count > _MOST_CELLS_PER_POINT * len(coordinates):
        return
    table_job = job._replace(columns=job.columns * time_count)
    each_lag = table_job.cost(kernel, site_count**2) + 4 * _table_cost(site_count * time_count, job)
    # Choosing the lags takes time, so not if even a few of them would cost more than tiles.
    if 4 * each_lag < job.cost(kernel, len(coordinates) ** 2, is_mirrored=True):
        lags = Lags(kernel, sites, axis, times, job.error)
        yield ProductPlan("interpolation", _CHECK_COST + len(lags.chosen) * each_lag, lags.product)


def _restricted(kernel: CompiledKernel, terms: Sequence[Term], points: Array) -> tuple[CompiledKernel, Array]:
    """Some terms as a kernel of only the axes that they read, and the points on those axes."""
    axes = sorted({axis for term in terms for factor in term.factors for axis in factor.axes}) or [0]
    return kernel.restricted(terms, axes), np.asfortranarray(points[:, axes])


def _entry_cost(evaluator: Evaluator) -> float:
    if not isinstance(evaluator, CompiledKernel):
        return _CALLED_ENTRY_COST
    return 1 + _FACTOR_COST * max(len(evaluator.formula.factors) - 1, 0)


def _table_cost(cells: int, job: Job) -> float:
    return _CELL_COST * cells * job.columns * job.products


def _sum_of(products: Sequence[Multiply], vectors: Array) -> Array:
    return functools.reduce(np.add, (multiply(vectors) for multiply in products))


def _through(gather: scipy.sparse.csr_array, multiply: Multiply, vectors: Array) -> Array:
    """Z M Zᵀ times the vectors, where Z is ``gather`` and M multiplies on other points."""
    return gather @ multiply(gather.T @ vectors)


def _with_nugget(multiply: Callable[..., Array], nugget: Array, vectors: Array, adjoint: bool) -> Array:
    # A formula is symmetric. Any other kernel is multiplied by a ``Multipole``, which has an adjoint.
    needs_adjoint = adjoint and isinstance(multiply, Multipole)
    product = multiply(vectors, adjoint=True) if needs_adjoint else multiply(vectors)
    product += nugget[:, None] * vectors
    return product
