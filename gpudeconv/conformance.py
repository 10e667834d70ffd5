"""Every backend operation on seeded input, to compare a backend with the plain reference.

`gpudeconv doctor` and the test suite both run these, so the same checks reach a real GPU.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from .backends.numpy_backend import NumpyBackend
from .backends.protocol import Backend
from .backends.terms import (
    BLEND_UNITS,
    MOST_FIELDS,
    Array,
    Bank,
    BlendRule,
    BlockRule,
    DataTerm,
    Frame,
    Rule,
    Shape,
    Shrinkage,
)
from .wavelets.block_dct import BLOCK_SIDE, dct_matrix, stage_offset
from .wavelets.frames import wavelet_frame, white_noise_levels

Draw = Callable[..., Array]
Check = Callable[[Backend, Shape, Draw], Iterator[Array]]
CHECKS: dict[str, Check] = {}
TOLERANCE = {np.dtype(np.float32): 2e-5, np.dtype(np.float64): 1e-11}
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

    def draw(of: Any = shape) -> Array:
        return backend.asarray(random.normal(size=of))

    with backend.active():
        return [np.array(backend.to_host(output)) for output in check(backend, shape, draw)]


def _rule(frame: Frame, kind: Shrinkage) -> Rule:
    levels = white_noise_levels(frame)
    return Rule(kind, tuple((levels * np.linspace(0.5, 1.2, levels.size)).tolist()), _POWERS.get(kind, 1.0))


def _frames(shape: Shape) -> Iterator[Frame]:
    yield wavelet_frame(shape, "haar", 4 if len(shape) == 2 else 2, "undecimated")
    yield wavelet_frame(shape, "db2", 2 if len(shape) < 3 else 1, "undecimated")
    yield wavelet_frame(shape, "sym4", 1, "undecimated")
    if levels := min(2, *((n & -n).bit_length() - 1 for n in shape)):
        yield wavelet_frame(shape, "db3", levels, "orthogonal")


@_check
def arithmetic(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    x, y = draw(), draw()
    energy = backend.dot(x, x)
    yield from (energy, backend.combine(0.5, x, -2.0, y), backend.combine(energy, x, -energy, y))
    yield backend.combine(0.5, x, -2.0, y, 1.5, draw())
    yield from (backend.multiply(x, y), backend.rescale(x, 3.0, 0.25), backend.rescale(x, energy, 1 / energy))
    yield backend.row_products(x, draw((3, shape[-1])))
    yield from backend.moments(x * 1e12 + 3e12)
    kept = state = None
    for factor in (5, 4, 4.5, 3.5, 3):
        kept, state = backend.guard_momentum(energy * factor, kept, state)
        yield from (kept, state)


@_check
def fourier_steps(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    x, data = draw(), DataTerm(backend.rfft(draw()) * float(np.prod(shape) ** -0.5), backend.rfft(draw()))
    gain = backend.power(data.transfer)
    yield from (data.observed, backend.irfft(data.observed, shape), data.observed, gain)
    yield from (backend.filter(x, gain), backend.filter(x, data.transfer))
    for planes in (1, -(-2 * shape[0] // 3)):
        front = backend.zeros(shape)
        front[:planes] = backend.filter_into_front(x, data.transfer, planes)[:planes]
        yield backend.filter_from_front(front, data.transfer, planes)
    yield from backend.data_step(x, data, 0.7, measure=True)
    yield backend.data_step(x, data, 0.3, keep=0.0, prior=gain, ridge=0.4)[0]
    yield from backend.invert(data, gain, gain * gain + 0.1, shape, True)


@_check
def filter_banks(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    odd = Bank((0.2, -0.5, 0.9), (0.4, 0.1, -0.7), dilation=3, offset=-2)
    halving = Bank((0.2, -0.5, 0.9, 0.3), (0.4, 0.1, -0.7, 0.6), stride=2, offset=1)
    for axis, n in enumerate(shape):
        for bank in (odd, halving)[: 2 - n % 2]:
            low, high = backend.split(draw(), axis, bank)
            yield from (low, high, backend.merge(high, low, axis, bank))
    for frame in _frames(shape):
        yield from (backend.analyse(draw(), frame), backend.synthesise(draw(frame.size), frame))


@_check
def shrinkage(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    for kind in Shrinkage:
        yield backend.shrink(draw(), kind, 0.6, _POWERS.get(kind, 1.0), draw())
    for frame in _frames(shape):
        yield backend.shrink_wavelets(draw(), frame, _rule(frame, Shrinkage.GARROTE))
        yield backend.shrink_wavelets(draw(), frame, _rule(frame, Shrinkage.WIENER), draw())


@_check
def coefficient_updates(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    haar, *others = _frames(shape)
    for frame, kind in [*((haar, kind) for kind in _PENALISED), *((frame, Shrinkage.GARROTE) for frame in others)]:
        current, momentum = draw(frame.size), backend.asarray([0.4])[0]
        yield from backend.update_coefficients(current, draw(frame.size), momentum, draw(), frame, _rule(frame, kind))
    yield from backend.update_coefficients(current, current, 0.0, draw(), frame, _rule(frame, Shrinkage.SOFT))


@_check
def complex_shrinkage(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    quad, guide = [draw() for _ in range(4)], [draw() for _ in range(4)]
    yield from backend.shrink_complex(quad, guide, Shrinkage.WIENER, (0.7, 1.1), (0.9, 0.5), 1.0)
    yield from backend.shrink_complex(quad, None, Shrinkage.GARROTE, (0.7, 1.1), (0.0, 0.0), 1.0)
    yield from backend.shrink_complex(quad, None, Shrinkage.CONCAVE_POWER, (0.3, 0.4), (0.01, 0.02), 0.7)


@_check
def photon_steps(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    seen, background = backend.asarray(draw() > -1), backend.asarray([0.5])[0]
    yield backend.poisson_excess(abs(draw()), background, abs(draw()), seen)
    yield from backend.multiplicative_step(abs(draw()), draw(), abs(draw()), abs(draw()) + 0.1, 0.6)
    yield backend.smooth_root(abs(draw()), 0.08, 0.2)


@_check
def blends(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    for fields, candidates in ((MOST_FIELDS, 8), (5, 3)):
        sizes = pairwise((fields, BLEND_UNITS, BLEND_UNITS, candidates))
        rule = BlendRule(*(0.3 * draw(size) for pair in sizes for size in (pair, pair[1])))
        yield backend.blend([draw() for _ in range(fields)], rule)


@_check
def block_shrinkage(backend: Backend, shape: Shape, draw: Draw) -> Iterator[Array]:
    side, hidden = BLOCK_SIDE[len(shape)], 64 if len(shape) == 2 else 24
    count, whole = side ** len(shape), tuple(-(-n // side) * side for n in shape)
    layers = 0.2 * draw((count, hidden)), draw(hidden), 0.2 * draw((hidden, count)), draw(count), draw(count)
    rule = BlockRule(backend.asarray(dct_matrix(side)), abs(draw(count)), *layers, abs(draw(side)) + 0.1)
    yield backend.shrink_blocks(3 * draw(whole), rule, stage_offset(len(shape), 2))
