"""Every backend operation on seeded input, to compare a backend with the plain reference.

`gpudeconv doctor` and the test suite both run these, so the same checks reach a real GPU.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
import pywt

from ..arrays.types import Array, Shape
from . import noise_fits, terms
from .block_dct import BLOCK_SIDE, HIDDEN_UNITS, dct_matrix
from .numpy_backend import NumpyBackend
from .protocol import Backend
from .terms import Bank, DataTerm, Descent, Frame, Rule, Shrinkage

Draw = Callable[..., Array]
Check = Callable[[Backend, Shape, Draw], Iterator[Array]]
CHECKS: dict[str, Check] = {}
TOLERANCE = {np.dtype(np.float32): 2e-5, np.dtype(np.float64): 1e-11}
_PLANES = 2
_POWERS = {Shrinkage.CONVEX_POWER: 1.4, Shrinkage.CONCAVE_POWER: 0.7}
_PENALISED = (Shrinkage.SOFT, Shrinkage.GARROTE, Shrinkage.LINEAR, *_POWERS)


def _check(function: Check) -> Check:
    CHECKS[function.__name__] = function
    return function


def largest_error(backend: Backend, check: str, shape: Shape, seed: int = 0) -> float:
    """The worst relative norm of the difference from the reference, over all that a check computes."""
    ours, plain = (_outputs(which, CHECKS[check], shape, seed) for which in (backend, NumpyBackend(backend.dtype)))
    errors = [0.0]
    for got, wanted in zip(ours, plain, strict=True):
        alike = got.shape == wanted.shape and got.dtype == wanted.dtype and np.isfinite(got).all()
        errors.append(float(np.linalg.norm(got - wanted) / (np.linalg.norm(wanted) + 1e-3)) if alike else np.inf)
    return max(errors)


def _outputs(backend: Backend, check: Check, shape: Shape, seed: int) -> list[np.ndarray]:
    random = np.random.default_rng(seed)

    def draw(*sizes: int, each: Shape = shape) -> Array:
        """An array of the given sizes, or else a batch of planes."""
        return backend.asarray(random.normal(size=sizes or (_PLANES, *each)))

    with backend.active():
        return [np.array(backend.to_host(output)) for output in check(backend, shape, draw)]


def _rule(draw: Draw, bands: int, kind: Shrinkage) -> Rule:
    return Rule(kind, 0.05 + 0.2 * abs(draw(bands, _PLANES)), _POWERS.get(kind, 1.0))


def _frames(shape: Shape) -> Iterator[Frame]:
    def taps(wavelet: str, norm: float) -> list[tuple[float, ...]]:
        return [tuple(norm * tap for tap in own) for own in pywt.Wavelet(wavelet).filter_bank[2:]]

    for wavelet, levels in (("haar", 4 if len(shape) == 2 else 2), ("db2", 2 if len(shape) < 3 else 1), ("sym4", 1)):
        low, high = taps(wavelet, 0.5**0.5)
        yield Frame(shape, tuple(Bank(low, high, dilation=2**level) for level in range(levels)))
    if levels := min(2, *((n & -n).bit_length() - 1 for n in shape)):
        low, high = taps("db3", 1.0)
        yield Frame(shape, (Bank(low, high, stride=2, offset=-2),) * levels)
        low, high = taps("haar", 1.0)
        yield Frame(shape, (Bank(low, high, stride=2),) * min(4, *((n & -n).bit_length() - 1 for n in shape)))


@_check
def arithmetic(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    x, y = draw(), draw()
    energy = backend.dot(x, x)
    yield from (energy, backend.combine(0.5, x, -2.0, y), backend.combine(energy, x, -energy, y, draw(each=()), draw()))
    yield from (backend.multiply(x, y), backend.multiply(x, y[:1]), backend.dot(abs(x), abs(y[:1])))
    yield from (backend.rescale(x, 3.0, 0.25), backend.rescale(x, energy, 1 / energy))
    yield from (backend.row_products(x, draw(3, shape[-1])), backend.count(x > y))
    yield from (backend.total(abs(x)), backend.average(abs(x)), backend.highest(x), backend.lowest(x))
    yield backend.sort(backend.xp.round(3 * x))  # with ties
    yield from backend.extremes(backend.xp.round(x))
    yield from backend.moments(x * 1e12 + 3e12)
    kept, state = energy, backend.zeros((2, len(x)))
    for _ in range(6):
        kept, state = backend.guard_momentum(draw(3, len(x)), draw(each=()), draw(each=()), kept, state)
        yield from (kept, state)
    for diagonal, preconditioner in ((None, abs(y[:1])), (abs(draw()), abs(y))):
        yield from backend.conjugate_step(Descent(draw(), draw(), x + 0, energy), 2 * x, diagonal, preconditioner)
    for goes_on in (False, True):
        w, r, d, precision, small, large, log_ratio = (terms.flat(abs(draw())) for _ in range(7))
        mixture = terms.Mixture(1 + small, large, log_ratio, 0.1 + terms.flat(abs(y[:1])))
        state = Descent(w, r, d if goes_on else None, None)
        descent, *others = backend.restate(state, precision, mixture, 0.1 * draw(each=()))
        yield from (*descent[:4], *others)


@_check
def small_fits(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    bins = 9 + shape[-1]
    u, scatter = np.linspace(-2, 1, bins), backend.read(draw(5, _PLANES, bins))[0]
    transfer, centre = np.exp(-np.exp(2 * u + 1)), np.array([[0.0, -9, 3, -2]] * _PLANES)
    power = (30 * np.exp(-2.5 * u) * transfer + 1.5) * np.exp(0.2 * scatter[0])
    for known in (False, True):
        arrays = power, 5 + abs(scatter[1]), 0.1 * abs(scatter[2]), centre, transfer, np.array([u**0, u]), np.ones(4)
        yield from map(backend.asarray, backend.fit_whittle(noise_fits.Whittle(*arrays, known), centre + 0.5))
    columns = np.moveaxis(scatter[:4] + np.array([1, 2, -1, 1])[:, None, None], 0, 1)
    misfits, amounts = backend.fit_subsets(columns, np.array([[0, -1, -1], [3, 1, -1], [0, 1, 3], [1, 2, 0]]))
    yield from map(backend.asarray, (np.minimum(misfits, 2 * bins), amounts))


@_check
def fourier_steps(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    x, data = draw(), DataTerm(backend.rfft(draw()[:1]) * float(np.prod(shape) ** -0.5), backend.rfft(draw()))
    shared, own = backend.power(data.transfer), backend.power(data.observed) / float(np.prod(shape))
    yield from (data.observed, backend.irfft(data.observed, shape), data.observed, shared)
    yield from (backend.filter(x, response) for response in (shared, own, data.transfer, data.observed))
    for count in (1, -(-2 * shape[0] // 3)):
        front = backend.zeros(x.shape)
        front[:, :count] = backend.filter(x, data.transfer, wanted=count)[:, :count]
        yield backend.filter(front, data.transfer, adjoint=True, given=count)
    yield from backend.data_step(x, data, 0.7, measure=True)
    yield backend.data_step(x, data, abs(draw(each=())), keep=0.0, prior=shared, ridge=0.4 + abs(draw(each=())))[0]
    sums = (draw(each=()), x, 0.3, draw(), -0.2, draw()), (0.5, draw(), draw(each=()), x)
    yield backend.inverse_step(sums[0], data, 0.7, shared, 0.4, sums[1])
    for frame in (own for own in _frames(shape) if own.decimated):
        *vectors, diagonal, preconditioner = (abs(draw(each=(frame.size,))) for _ in range(5))
        state = Descent._make([*vectors, abs(draw(each=())), None])
        yield from backend.conjugate_step_in(frame, shared, state, diagonal, preconditioner)
    yield from backend.invert(data, own + 0.1, shape, True)
    yield backend.inverse_spectrum(draw()[:1], 0.5 * draw(5, _PLANES), -0.4, 0.7, draw(each=()))


@_check
def filter_banks(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    odd = Bank((0.2, -0.5, 0.9), (0.4, 0.1, -0.7), dilation=3, offset=-2)
    halving = Bank((0.2, -0.5, 0.9, 0.3), (0.4, 0.1, -0.7, 0.6), stride=2, offset=1)
    for axis, n in enumerate(shape, 1):
        for bank in (odd, halving)[: 2 - n % 2]:
            low, high = backend.split(draw(), axis, bank)
            yield from (low, high, backend.merge(high, low, axis, bank))
    for frame in _frames(shape):
        yield from (backend.analyse(draw(), frame), backend.synthesise(draw(each=(frame.size,)), frame))


@_check
def shrinkage(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    for kind in Shrinkage:
        yield backend.shrink(draw(), kind, 0.3 + abs(draw(each=())), _POWERS.get(kind, 1.0), draw())
    for frame in _frames(shape):
        bands = len(frame.band_slices) - 1
        yield backend.shrink_wavelets(draw(), frame, _rule(draw, bands, Shrinkage.GARROTE))
        yield backend.shrink_wavelets(draw(), frame, _rule(draw, bands, Shrinkage.WIENER), draw())


@_check
def coefficient_updates(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    haar, *others = _frames(shape)
    for frame, kind in [*((haar, kind) for kind in _PENALISED), *((frame, Shrinkage.GARROTE) for frame in others)]:
        current, previous = (draw(each=(frame.size,)) for _ in range(2))
        rule = _rule(draw, len(frame.band_slices) - 1, kind)
        yield from backend.update_coefficients(current, previous, draw(each=()), draw(), frame, rule, draw())
    yield from backend.update_coefficients(current, current, 0.0, draw(), frame, rule._replace(kind=Shrinkage.SOFT))


@_check
def patches(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    sides = [-(-n // 2) for n in shape]
    yield backend.patches(draw(), [np.array([0, (n - side) // 2, n - side]) for n, side in zip(shape, sides)], sides)


@_check
def complex_shrinkage(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    quad, guide, cut = [draw() for _ in range(4)], [draw() for _ in range(4)], backend.asarray([[1], [1], [0], [0]])
    yield from backend.shrink_complex(quad, guide, _rule(draw, 4, Shrinkage.WIENER))
    for rule in (_rule(draw, 4, kind) for kind in (Shrinkage.GARROTE, *_POWERS)):
        yield from backend.shrink_complex(quad, None, rule._replace(thresholds=rule.thresholds * cut))


@_check
def photon_steps(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    for weights, signs, momentum in (
        (abs(draw()), None, 0.6),
        (abs(draw()[:1]), backend.xp.round(draw()), 0.2 * draw(each=())),
    ):
        yield backend.poisson_excess(abs(draw()), 0.5 + abs(draw(each=())), abs(draw()), weights, signs)
        yield from backend.multiplicative_step(abs(draw()), draw(), weights, abs(draw()) + 0.1, momentum)
    transfer = backend.rfft(abs(draw()[:1])) * (1 / float(np.prod(shape)))
    for rows, ground in ((shape[0], None), (-(-2 * shape[0] // 3), abs(draw()))):
        weights[:, rows:] = 0
        counts = terms.Counts(abs(draw()), weights, rows, ground, 0.5 + abs(draw(each=())), abs(draw()))
        yield from backend.lucy_step(abs(draw()), abs(draw()) + 0.1, momentum, transfer, counts)
        yield backend.back_projected(abs(draw()), transfer, counts)
    yield backend.smooth_root(abs(draw()), 0.1 * abs(draw(each=())))
    if len(shape) == 3:
        even = tuple(2 * n for n in shape)
        x, y, z, previous = (abs(draw(each=even)) + 0.1 for _ in range(4))
        yield from (
            backend.halved(x),
            backend.halved(x, y, z[:1]),
            backend.halved(x, y[:1]),
            backend.halved(x, None, z),
        )
        yield backend.doubled(draw())
        for scale, momentum in ((z, 0.6), (z[:1], 0.2 * draw(each=()))):
            yield from backend.deflated_step(x, 2 * draw(each=even), scale, draw(), previous, momentum)


@_check
def blends(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    rule = terms.BlendRule(*(0.3 * draw(*size) for pair in pairwise(terms.BLEND_SIZES) for size in (pair, pair[1:])))
    fields = [*(draw() for _ in range(terms.BLEND_FIELDS - 1)), 0.1 + abs(draw())]
    for deviation, kind in zip((0.7, 1.5, 4.0), terms.MeanOf):
        box = tuple(
            (n // 3, n // 3 + 1 + n // 9) if k == kind % len(shape) else (0, n - n // 7) for k, n in enumerate(shape)
        )
        yield backend.local_mean(draw(), deviation, box, draw() if kind else None, kind)
    yield backend.blend(fields, rule._replace(first_bias=draw(each=(terms.BLEND_UNITS,))))


@_check
def strong_gradients(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    """Whole numbers, so that no rounding decides which are strong."""
    shape = (1, *shape)[-2:]
    yield backend.gradient_pull(backend.xp.round(3 * draw(each=shape)), 20.5, 0.7, draw(each=shape))


@_check
def sharp_peaks(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    shape = tuple(max(n, 4) for n in shape[-2:])
    values, residual = draw(each=shape) ** 5, draw(each=tuple(n + 3 for n in shape))
    residual[:, *map(slice, shape)] = values * (1 + 0.3 * draw(each=shape))
    yield (noise := backend.pool_magnitudes(residual, shape, 3))
    factor, least = 0.8 + 0.1 * abs(draw(each=())), abs(draw(each=()))
    yield backend.cut_peaks(
        values, residual, terms.PeakRule(0.02 * noise, 3, factor, 0.3, least, draw(each=()), 0.3 * abs(draw(each=())))
    )


@_check
def block_shrinkage(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    side, hidden = BLOCK_SIDE[len(shape)], HIDDEN_UNITS[len(shape)]
    count, whole = side ** len(shape), tuple(-(-n // side) * side for n in shape)
    layers = 0.2 * draw(count, hidden), draw(each=(hidden,)), 0.2 * draw(hidden, count), draw(count), draw(count)
    rule = terms.BlockRule(backend.asarray(dct_matrix(side)), abs(draw(each=(count,))), *layers, abs(draw(side)) + 0.1)
    offset = {1: (6,), 2: (1, 3), 3: (0, 1, 1)}[len(shape)]
    for precision in (None, abs(draw(each=tuple(2 * n // side for n in whole)))):
        yield backend.shrink_blocks(3 * draw(each=whole), rule, offset, precision)
