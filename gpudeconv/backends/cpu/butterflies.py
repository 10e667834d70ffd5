"""Several complex FFTs at once, one in each lane, in place.

A sample takes a slot: a vector of real parts, and then one of imaginary parts. The forward transform decimates in
frequency, and leaves the frequencies in a scrambled order. The inverse decimates in time and takes them in that order,
so no pass sorts them. Each butterfly is written out by `small_dft` and stays in the registers.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from .simd import LANES, Flat, Vec, inline, load, routine, store
from .simd_ir import Memory, Term
from .small_dft import Complex, dft, times

SLOT = 2 * LANES
"""The values that a sample takes."""

Plan: TypeAlias = tuple[Flat, ...]
"""Three tables: the radices; exp(-2πik/n), real and imaginary parts in turn; and each frequency's scrambled place."""

_SAMPLES_IN_L1 = 240  # that fit the first-level cache
_RADICES = (2, 3, 4, 5, 6, 8, 9, 10, 12)
_LAST_STAGE_RADICES = (*_RADICES, 15, 16)  # that stage needs no registers for twiddles

# The kinds of butterfly.
_NO_TWIDDLES = 0
_TWIDDLES_AFTER = 1
_TWIDDLES_BEFORE = 2
_KINDS = 3


def _radices(itemsize: int, is_last_stage: bool) -> list[int]:
    """The radices whose butterflies about fit the registers."""
    largest = max(4 * LANES // itemsize, 5)
    return [radix for radix in (_LAST_STAGE_RADICES if is_last_stage else _RADICES) if radix <= largest]


def _factorings(length: int, itemsize: int, largest: int | None = None) -> Iterator[tuple[int, ...]]:
    """Each way to write a length as a product of radices in rising order. `largest` is the next stage's, if any."""
    if length == 1:
        yield ()
    for radix in _radices(itemsize, largest is None):
        if length % radix == 0 and (largest is None or radix <= largest):
            for earlier in _factorings(length // radix, itemsize, radix):
                yield (*earlier, radix)


@lru_cache(maxsize=64)
def plan_for(length: int, dtype: np.dtype) -> Plan | None:
    """The plan with the fewest and most even stages, or None for a length with a prime factor above 5."""
    if pow(2 * 3 * 5, 64, length):
        return None
    radices = min(_factorings(length, dtype.itemsize), key=lambda stages: (len(stages), sum(stages)))
    # A frequency's place has its digits in reverse, in the mixed radix of the stages.
    digits = np.arange(length)
    places = np.zeros(length, np.intp)
    size = length
    for radix in radices:
        size //= radix
        places += digits % radix * size
        digits = digits // radix
    twiddles = np.exp(-2j * np.pi * np.arange(length) / length).view(np.float64).astype(dtype)
    return np.array(radices, np.intp), twiddles, places


@inline
def load_slot(slots: Flat, at: int) -> tuple[Vec, Vec]:
    """A sample's real and imaginary parts."""
    return load(slots, at), load(slots, at + LANES)


@inline
def store_slot(slots: Flat, at: int, real: Vec, imag: Vec) -> None:
    store(slots, at, real)
    store(slots, at + LANES, imag)


@intrinsic
def _butterflies(typing: Any, slots: Any, twiddles: Any, settings: Any) -> Any:
    """Do a run of butterflies of one radix and kind. The code holds a loop for each, behind a switch.

    The `settings` are: ``_KINDS * radix + kind``; where the first real and the first imaginary part lie; the number of
    butterflies; the distance between them; that between the samples of one; and the step through the twiddles. Sample
    k of butterfly j has the twiddle at j k steps.
    """

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        slot_data, twiddle_data, packed = values
        memory = Memory(context, builder, slots, slot_data)
        table = Memory(context, builder, twiddles, twiddle_data)
        case, real_at, imag_at, count, spacing, gap, twiddle_step = cgutils.unpack_tuple(builder, packed)

        def twiddled(sample: Complex, j: ir.Value, k: int) -> Complex:
            if k == 0:
                return sample
            at = builder.mul(builder.mul(j, twiddle_step), j.type(k))
            real = Term(builder, table.broadcast(at))
            imag = Term(builder, table.broadcast(builder.add(at, j.type(1))))
            return times(sample, real, imag)

        def butterfly(radix: int, kind: int, j: ir.Value) -> None:
            offsets = [builder.add(builder.mul(j, spacing), builder.mul(gap, j.type(k))) for k in range(radix)]
            places = [Complex(builder.add(offset, real_at), builder.add(offset, imag_at)) for offset in offsets]
            samples = [
                Complex(Term(builder, memory.load(at.real)), Term(builder, memory.load(at.imag))) for at in places
            ]
            if kind == _TWIDDLES_BEFORE:
                samples = [twiddled(sample, j, k) for k, sample in enumerate(samples)]
            for k, (at, sample) in enumerate(zip(places, dft(samples))):
                if kind == _TWIDDLES_AFTER:
                    sample = twiddled(sample, j, k)
                memory.store(at.real, sample.real.value)
                memory.store(at.imag, sample.imag.value)

        end = builder.append_basic_block()
        switch = builder.switch(case, end)
        for kind in range(_KINDS):
            for radix in _radices(slots.dtype.bitwidth // 8, kind == _NO_TWIDDLES):
                block = builder.append_basic_block()
                builder.position_at_end(block)
                switch.add_case(_KINDS * radix + kind, block)
                with cgutils.for_range(builder, count) as loop:
                    butterfly(radix, kind, loop.index)
                builder.branch(end)
        builder.position_at_end(end)

    return types.void(slots, twiddles, types.UniTuple(types.intp, 7)), emit


@routine
def transform(slots: Flat, first: int, stride: int, plan: Plan, inverse: bool) -> None:
    """The unscaled FFT of the slots that lie `stride` apart from `first`.

    The short stages run block by block, inside the first-level cache. An inverse is a forward transform with the real
    and imaginary parts swapped, and here with the stages in reverse.
    """
    radices, twiddles, places = plan
    length = places.size
    stages = radices.size
    block = length
    for radix in radices:
        if block > _SAMPLES_IN_L1:
            block = block // radix
    real_at = first + LANES if inverse else first
    imag_at = first if inverse else first + LANES
    for block_start in range(0, length, block):
        size = 1 if inverse else length  # of the transforms that a stage splits, or for the inverse completes
        for turn in range(stages):
            stage = stages - 1 - turn if inverse else turn
            radix = radices[stage]
            if inverse:
                size = size * radix
            part = size // radix
            span = max(size, block)
            # Depth first: a long stage runs before the first of its blocks, or for the inverse after the last.
            begin = block_start + block - span if inverse else block_start
            if span == block or (begin >= 0 and begin % span == 0):
                if part == 1:  # each transform is a single butterfly, so one run does the whole span
                    kind = _NO_TWIDDLES
                    run_length = span
                    count = span // radix
                    spacing = radix * stride
                else:
                    kind = _TWIDDLES_BEFORE if inverse else _TWIDDLES_AFTER
                    run_length = size
                    count = part
                    spacing = stride
                case = _KINDS * radix + kind
                twiddle_step = twiddles.size // size
                at = begin * stride
                while at < (begin + span) * stride:
                    settings = case, real_at + at, imag_at + at, count, spacing, part * stride, twiddle_step
                    _butterflies(slots, twiddles, settings)
                    at += run_length * stride
            if not inverse:
                size = part
