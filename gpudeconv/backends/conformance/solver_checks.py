"""Conformance checks of arithmetic, of the small fits, and of the steps that iterative methods take."""

from collections.abc import Iterator
from math import ceil, prod

import numpy as np

from ...arrays.types import Array, Shape
from ..noise_fits import Whittle
from ..protocol import Backend
from ..terms import Counts, DataTerm, Descent, Frame, Mixture, Scalar, flat
from .inputs import PLANES, Draw, frames


def arithmetic(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    """Linear combinations, reductions and descents, with scalars from the host and from the device."""
    x = draw.planes()
    y = draw.planes()
    energy = backend.dot(x, x)
    yield energy
    yield backend.combine(0.5, x, -2.0, y)
    yield backend.combine(energy, x, -energy, y, draw.scalars(), draw.planes())
    yield backend.multiply(x, y)
    yield backend.multiply(x, y[:1])
    yield backend.dot(abs(x), abs(y[:1]))
    yield backend.rescale(x, 3.0, 0.25)
    yield backend.rescale(x, energy, 1 / energy)
    yield backend.row_products(x, draw.array(3, shape[-1]))

    yield backend.count(x > y)
    yield backend.total(abs(x))
    yield backend.average(abs(x))
    yield backend.highest(x)
    yield backend.lowest(x)
    yield backend.sort(backend.xp.round(3 * x))  # with ties
    yield from backend.extremes(backend.xp.round(x))
    yield from backend.moments(x * 1e12 + 3e12)

    yield from _descents(backend, draw, x, y, energy)


def _descents(backend: Backend, draw: Draw, x: Array, y: Array, energy: Array) -> Iterator[Array]:
    """The guard on momentum, steps of conjugate gradients, and a change of states with and without a direction."""
    kept = energy
    state = backend.zeros((2, PLANES))
    for _ in range(6):
        kept, state = backend.guard_momentum(draw.array(3, PLANES), draw.scalars(), draw.scalars(), kept, state)
        yield kept
        yield state

    for diagonal, preconditioner in ((None, abs(y[:1])), (draw.positive(), abs(y))):
        descent = Descent(draw.planes(), draw.planes(), direction=x + 0, energy=energy)  # a copy, to be overwritten
        yield from backend.conjugate_step(descent, 2 * x, diagonal, preconditioner)

    def rows() -> Array:
        return flat(draw.positive())

    for has_direction in (False, True):
        descent = Descent(rows(), rows(), rows(), energy=None)
        if not has_direction:
            descent = descent._replace(direction=None)
        precision = rows()
        passed = 0.1 + flat(abs(y if has_direction else y[:1]))
        mixture = Mixture(small=1 + rows(), large=rows(), log_ratio=rows(), passed=passed)
        restated = backend.restate(descent, precision, mixture, 0.1 * draw.scalars())
        descent = restated.descent
        yield from (descent.x, descent.residual, descent.direction, descent.energy)
        yield from (restated.precision, restated.preconditioner, restated.change, restated.log_ratios)


def small_fits(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    """The fit of a made-up periodogram, with its noise known and not, and fits of subsets of columns."""
    bins = 9 + shape[-1]
    u = np.linspace(-2, 1, bins)
    (scatter,) = backend.read(draw.array(5, PLANES, bins))
    transfer = np.exp(-np.exp(2 * u + 1))
    centre = np.array([[0.0, -9, 3, -2]] * PLANES)
    power = (30 * np.exp(-2.5 * u) * transfer + 1.5) * np.exp(0.2 * scatter[0])
    counts = 5 + abs(scatter[1])
    beside = 0.1 * abs(scatter[2])
    basis = np.array([np.ones(bins), u])
    stiffness = np.ones(4)
    for noise_is_known in (False, True):
        model = Whittle(power, counts, beside, centre, transfer, basis, stiffness, noise_is_known)
        parameters, cost = backend.fit_whittle(model, centre + 0.5)
        yield backend.asarray(parameters)
        yield backend.asarray(cost)

    columns = np.moveaxis(scatter[:4] + np.array([1, 2, -1, 1])[:, None, None], 0, 1)
    subsets = np.array([[0, -1, -1], [3, 1, -1], [0, 1, 3], [1, 2, 0]])
    misfits, amounts = backend.fit_subsets(columns, subsets)
    yield backend.asarray(np.minimum(misfits, 2 * bins))  # some are infinite
    yield backend.asarray(amounts)


def fourier_steps(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    """Transforms, filters with every kind of response, and steps towards the data."""
    pixels = float(prod(shape))
    x = draw.planes()
    data = DataTerm(transfer=backend.rfft(draw.planes()[:1]) * pixels**-0.5, observed=backend.rfft(draw.planes()))
    shared_power = backend.power(data.transfer)
    power_by_plane = backend.power(data.observed) / pixels
    yield data.observed
    yield backend.irfft(data.observed, shape)
    yield data.observed  # which the inverse must have left alone
    yield shared_power

    for response in (shared_power, power_by_plane, data.transfer, data.observed):
        yield backend.filter(x, response)
    for rows in (1, _two_thirds_of(shape[0])):
        front = backend.zeros(x.shape)
        front[:, :rows] = backend.filter(x, data.transfer, wanted=rows)[:, :rows]
        yield backend.filter(front, data.transfer, adjoint=True, given=rows)

    stepped, misfit = backend.data_step(x, data, 0.7, measure=True)
    assert misfit is not None
    yield stepped
    yield misfit
    step = abs(draw.scalars())
    stepped, _ = backend.data_step(x, data, step, keep=0.0, prior=shared_power, ridge=0.4 + abs(draw.scalars()))
    yield stepped
    terms = draw.scalars(), x, 0.3, draw.planes(), -0.2, draw.planes()
    added = 0.5, draw.planes(), draw.scalars(), x
    yield backend.inverse_step(terms, data, 0.7, shared_power, 0.4, added)

    for frame in frames(shape):
        if frame.decimated:
            yield from _conjugate_step_in(backend, draw, frame, shared_power)
    yield from backend.invert(data, power_by_plane + 0.1, shape, True)
    yield backend.inverse_spectrum(draw.planes()[:1], 0.5 * draw.array(5, PLANES), -0.4, 0.7, draw.scalars())

    under_each = data._replace(transfer=backend.rfft(draw.planes()) * pixels**-0.5)
    yield backend.inverse_step(terms, under_each, 0.7, shared_power, 0.4, added)
    yield from backend.invert(under_each, power_by_plane + 0.1, shape, True)


def _conjugate_step_in(backend: Backend, draw: Draw, frame: Frame, response: Array) -> Descent:
    """A step of conjugate gradients from random coefficients of a frame."""
    row = (frame.size,)
    x = draw.positive(row)
    residual = draw.positive(row)
    direction = draw.positive(row)
    diagonal = draw.positive(row)
    preconditioner = draw.positive(row)
    state = Descent(x, residual, direction, energy=abs(draw.scalars()))
    return backend.conjugate_step_in(frame, response, state, diagonal, preconditioner)


def photon_steps(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    """Richardson-Lucy's steps and their parts, with weights for each plane and with shared ones."""
    cases: list[tuple[Array, Array | None, Scalar]] = [
        (draw.positive(), None, 0.6),
        (abs(draw.planes()[:1]), backend.xp.round(draw.planes()), 0.2 * draw.scalars()),
    ]
    for weights, signs, momentum in cases:
        yield backend.poisson_excess(draw.positive(), 0.5 + abs(draw.scalars()), draw.positive(), weights, signs)
        yield from backend.multiplicative_step(draw.positive(), draw.planes(), weights, draw.positive() + 0.1, momentum)

    weights, signs, momentum = cases[-1]
    transfer = backend.rfft(abs(draw.planes()[:1])) * (1 / prod(shape))
    for rows, ground, bounds in ((shape[0], None, signs), (_two_thirds_of(shape[0]), draw.positive(), None)):
        weights[:, rows:] = 0
        counts = Counts(draw.positive(), weights, rows, ground, 0.5 + abs(draw.scalars()), draw.positive(), bounds)
        yield from backend.lucy_step(draw.positive(), draw.positive() + 0.1, momentum, transfer, counts)
        yield backend.back_projected(draw.positive(), transfer, counts)
    yield backend.smooth_root(draw.positive(), 0.1 * abs(draw.scalars()))

    if len(shape) == 3:
        yield from _steps_between_sizes(backend, shape, draw)


def _steps_between_sizes(backend: Backend, half_shape: Shape, draw: Draw) -> Iterator[Array]:
    """The operations between a stack and its copy of half the size."""
    shape = tuple(2 * length for length in half_shape)
    x = draw.positive(shape) + 0.1
    y = draw.positive(shape) + 0.1
    z = draw.positive(shape) + 0.1
    previous = draw.positive(shape) + 0.1
    yield backend.halved(x)
    yield backend.halved(x, y, z[:1])
    yield backend.halved(x, y[:1])
    yield backend.halved(x, None, z)
    yield backend.doubled(draw.planes(half_shape))
    for scale, momentum in ((z, 0.6), (z[:1], 0.2 * draw.scalars())):
        yield from backend.deflated_step(x, 2 * draw.planes(shape), scale, draw.planes(half_shape), previous, momentum)


def _two_thirds_of(length: int) -> int:
    return ceil(2 * length / 3)
