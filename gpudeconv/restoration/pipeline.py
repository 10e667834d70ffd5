"""Take one group of planes down the stages: prepare, calibrate, solve, finish and diagnose.

An *item* is one image of a batch, or one tile of it. A *plane* is one channel of an item, and has one to three axes.
Planes are numbered by item and then by channel, and `Plan.psf_numbers` says which PSF each is under. Values are *in
light* once any tone curve has been undone, so that they are linear in the scene's brightness.

Planes that need different steps are split up by `by_class`, which puts their results back in the planes' order.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from math import prod
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Array
from ..backends.batches import by_class, objects
from ..backends.terms import spread
from ..estimation.calibration import slope_at
from ..estimation.limits import Limits
from ..estimation.tone import Encoding
from ..judge.evidence import Exhibit
from ..methods.planes import Solved
from ..methods.progress import Progress
from ..model.observation import Observation
from ..model.tone import Tone
from . import diagnose
from .calibrate import Estimates, calibrated, joined_planes
from .exhibits import Restoration, exhibit_of
from .finish import finish
from .guesses import blended, weights_for
from .operators import Operators
from .prepare import Block, Prepared, prepare
from .report import PlaneReports, Tally
from .scatter import deviation_of
from .solve import PlaneSolver
from .wide_target import wide_targets


class Group(NamedTuple):
    """Items that go through together, with what is already known of their planes."""

    block: Block
    encoding: Encoding  # what the file or the array's type says of the tone curve
    at_once: int = 1  # how many planes may go through a kernel together
    limits: Limits | None = None  # the clipping levels and collars, if they were found for the whole image
    known: Estimates | None = None  # from another tile or image, to be used in place of new estimates
    kept: Sequence[tuple[slice, ...]] = ()  # if the items are the windows of tiles: the part of each that is its tile
    draws: int = 0  # if any, the result's deviation over so many draws of the noise is wanted in its place


class Restored(NamedTuple):
    """A group's result, with what is reported of each plane and what other tiles or images may reuse."""

    values: Any  # by item and channel, as the block was; on the host if that was asked for
    reports: PlaneReports
    estimates: Estimates


class _PlaneClass(NamedTuple):
    """What the planes that are calibrated and solved together have in common."""

    joined: bool  # whether they are restored as a photograph's brightness and colour differences
    turn: int  # splits up planes that are alike, since only so many go through a kernel at once


class _Outcome(NamedTuple):
    """What calibrating and solving give for each plane."""

    solved: Solved  # in the light of each channel
    estimates: Estimates
    idle: np.ndarray  # whether the channel had nothing to restore
    noise_std: np.ndarray  # in the image's units
    trouble: np.ndarray  # a `Trouble` for each plane


def restore(operators: Operators, group: Group, progress: Progress, to_host: bool = True) -> Restored:
    """Take a group from recorded values to their result, with a report of each plane."""
    known_tone = group.known and group.known.calibration.tone
    prepared = prepare(operators, group.block, group.encoding, group.limits, known_tone, group.at_once)
    outcome = _calibrated_and_solved(operators, prepared, group, progress.part(1 / (1 + group.draws)))
    light = outcome.solved.values
    is_guess = operators.plan.options.is_guess
    finished = finish(operators, prepared, light, to_host and not is_guess)
    values = finished.values
    weights: list[Array] = []
    if is_guess:
        others = _under_other_psfs(operators, prepared.tone, group)
        outcome = outcome._replace(
            estimates=outcome.estimates._replace(others=tuple(each.estimates for each in others))
        )
        values, weights = _where_it_helps([_restoration(operators, prepared, outcome), *others], values, group)
        values = operators.backend.to_host(values) if to_host else values
    context = diagnose.Context(is_lent=group.known is not None, is_tile=bool(group.kept), at_once=group.at_once)
    is_restored = ~outcome.idle & ~finished.diverged & (not is_guess)  # the judge has dealt with a guess's misfit
    tally = tally_of(operators, group, prepared)
    troubles = (
        diagnose.of_input(prepared, tally.outliers / _kept_pixels(group)),
        outcome.trouble,
        diagnose.of_result(finished.diverged, finished.seam),
        diagnose.of_residual(operators, prepared, light, outcome.estimates.calibration, is_restored, context),
    )
    trouble = diagnose.worst_in_each_item(np.maximum.reduce(troubles), group.block.values.shape[1])
    reports = _reports(operators, group, prepared, outcome, tally, trouble, finished.diverged)
    if group.draws:
        of_draws = progress.part(group.draws / (1 + group.draws))
        group = group._replace(known=outcome.estimates)
        values = _deviation(operators, prepared, group, light, weights, of_draws, to_host)
    return Restored(values.reshape(tuple(group.block.values.shape)), reports, outcome.estimates)


def exhibited(operators: Operators, group: Group) -> Exhibit:
    """Restore a group only to show the result to the judge."""
    prepared = prepare(operators, group.block, group.encoding, at_once=group.at_once)
    outcome = _calibrated_and_solved(operators, prepared, group, Progress(None))
    return exhibit_of(_restoration(operators, prepared, outcome), group.block.values.shape[1], None, group.encoding)


def _restoration(operators: Operators, prepared: Prepared, outcome: _Outcome) -> Restoration:
    return Restoration(operators, prepared, outcome.solved.values, outcome.noise_std, outcome.estimates)


def _for_other_psfs(operators: Operators, group: Group) -> Iterator[tuple[Operators, Group]]:
    """The operators of each further PSF of a guess, and the group with what is known of it under that PSF."""
    for number, other in enumerate(operators.for_other_psfs()):
        yield other, group._replace(known=group.known and group.known.others[number])


def _under_other_psfs(first: Operators, tone: Tone, of_first: Group) -> list[Restoration]:
    """Restore a group under each further PSF of a guess. All go by the first's tone curve."""
    restorations = []
    for operators, group in _for_other_psfs(first, of_first):
        prepared = prepare(operators, group.block, group.encoding, group.limits, tone, group.at_once)
        outcome = _calibrated_and_solved(operators, prepared, group, Progress(None))
        restorations.append(_restoration(operators, prepared, outcome))
    return restorations


def _where_it_helps(restorations: list[Restoration], finished: Array, group: Group) -> tuple[Array, list[Array]]:
    """Blend the recorded planes with their restorations, of which the first is `finished`. Also give the weights."""
    first = restorations[0]
    backend = first.operators.backend
    xp = backend.xp
    recorded = first.prepared.recorded
    bad = None if group.block.bad is None else backend.asarray(group.block.bad).reshape(recorded.shape) != 0
    weights = weights_for(restorations, group.block.values.shape[1], bad, group.encoding)
    others = (finish(each.operators, each.prepared, each.light, to_host=False).values for each in restorations[1:])
    is_usable = xp.isfinite(recorded) if bad is None else xp.isfinite(recorded) & ~bad
    return blended(backend, xp.where(is_usable, recorded, finished), chain([finished], others), weights), weights


def _deviation(
    operators: Operators,
    prepared: Prepared,
    group: Group,
    light: Array,
    weights: list[Array],
    progress: Progress,
    to_host: bool,
) -> Array:
    """How far the result would scatter between exposures that are restored with the group's `known` estimates.

    Under a guess they also keep the `weights` of its restorations.
    """

    def prepared_anew(recorded: Array) -> Prepared:
        block = group.block._replace(values=recorded.reshape(tuple(group.block.values.shape)))
        return prepare(operators, block, group.encoding, group.limits, prepared.tone, group.at_once)

    def solved(drawn: Prepared, progress: Progress) -> Array:
        light = _calibrated_and_solved(operators, drawn, group, progress).solved.values
        if not weights:
            return light
        others = (
            _calibrated_and_solved(each, drawn, as_known, Progress(None))
            for each, as_known in _for_other_psfs(operators, group)
        )
        results = chain([light], (outcome.solved.values for outcome in others))
        return blended(operators.backend, drawn.observation.values, results, weights)

    assert group.known is not None
    return deviation_of(
        operators,
        prepared,
        light,
        group.known.calibration,
        solved,
        prepared_anew=prepared_anew,
        channels=group.block.values.shape[1],
        draws=group.draws,
        progress=progress,
        to_host=to_host,
    )


def _calibrated_and_solved(operators: Operators, prepared: Prepared, group: Group, progress: Progress) -> _Outcome:
    """Sort the prepared planes into classes, and calibrate and solve each class together.

    A photograph's three channels always go together.
    """
    channels = group.block.values.shape[1]
    joined = joined_planes(operators, prepared.observation, prepared.tone, channels, group.known, prepared.likeness)
    known = group.known and group.known.lent_to(joined)
    together = channels if operators.plan.method.joins_channels else 1
    planes_per_turn = {True: 3 * max(group.at_once // 3, 1), False: together * max(group.at_once // together, 1)}
    classes = [
        _PlaneClass(is_joined, plane // planes_per_turn[is_joined]) for plane, is_joined in enumerate(joined.tolist())
    ]
    solver = PlaneSolver(operators, group.at_once, channels)

    def of_class(
        kind: _PlaneClass, psfs: np.ndarray, observation: Observation, tone: Tone, known: Estimates | None
    ) -> _Outcome:
        part = progress.part(len(psfs) / len(classes))
        return _outcome_of_class(solver, kind.joined, psfs, observation, tone, known, part)

    psfs = operators.plan.psf_numbers(len(classes))
    return by_class(operators.backend, classes, of_class, psfs, prepared.observation, prepared.tone, known)


def _outcome_of_class(
    solver: PlaneSolver,
    joined: bool,
    psfs: np.ndarray,
    channels: Observation,
    tone: Tone,
    known: Estimates | None,
    progress: Progress,
) -> _Outcome:
    """Calibrate and solve the planes of one class, and express their noise in the recorded units.

    A photograph's channels all report the noise and the idleness of its brightness.
    """
    operators = solver.operators
    options = operators.plan.options
    # The planes are popped from a list so that the method holds the only reference to them. It can then free a
    # photograph's opponent colours before its second pass.
    holder = [calibrated(operators, psfs, channels, tone, joined, known)]
    calibration = holder[0].calibration
    idle = holder[0].idle
    solved = options.method.restore(solver, holder.pop(), progress)

    if options.gain is not None:  # a result in photon counts cannot be darker than no light at all
        least = operators.backend.asarray(np.where(idle, -np.inf, calibration.camera.least))
        solved = solved._replace(values=operators.backend.xp.maximum(solved.values, spread(least, solved.values)))
    noise_std = calibration.noise_std * solved.noise_factor / slope_at(tone, calibration.noise_shape.level, joined)
    noise_std = np.where(idle, 0.0 if isinstance(options.noise_std, str) else options.noise_std, noise_std)
    trouble = diagnose.of_model(operators, psfs, calibration, solved.swamped) * ~idle
    leaders = calibration.leaders
    return _Outcome(solved, Estimates(calibration, solved.settled), idle[leaders], noise_std[leaders], trouble)


def _reports(
    operators: Operators,
    group: Group,
    prepared: Prepared,
    outcome: _Outcome,
    tally: Tally,
    trouble: np.ndarray,
    diverged: np.ndarray,
) -> PlaneReports:
    """Gather what the stages found into a report of each plane."""
    calibration = outcome.estimates.calibration
    count = len(trouble)
    cameras = [None] * count if operators.plan.options.gain is None else calibration.camera.described()
    changed = ~outcome.idle & ~diverged
    pixels = _kept_pixels(group)
    return PlaneReports(
        backend=objects([operators.backend.name] * count),
        noise_std=outcome.noise_std,
        iterations=outcome.solved.iterations,
        objective=outcome.solved.objective,
        scene=_none_where_idle(outcome.idle, calibration.kind),
        camera=_none_where_idle(outcome.idle, cameras),
        gamma=objects(prepared.tone.described()),
        trouble=trouble,
        has_wide_target=np.resize(wide_targets(operators.plan), count),
        changed=changed,
        pixels=pixels,
        tally=tally._replace(tone=pixels * (prepared.tone.is_curved & changed)),
    )


def _kept_pixels(group: Group) -> np.ndarray:
    """How many pixels of each plane reach the result: all of them, or a tile's without its halo."""
    items, channels, *shape = group.block.values.shape
    if not group.kept:
        return np.full(items * channels, prod(shape))
    return np.repeat([prod(part.stop - part.start for part in tile) for tile in group.kept], channels)


def tally_of(operators: Operators, group: Group, prepared: Prepared) -> Tally:
    """Count the kept pixels of each plane that each kind of correction changed. A kind without marks counts as 0.

    All the counts are read back together, so that the device is waited for only once.
    """
    backend = operators.backend
    channels = group.block.values.shape[1]

    def counted(marks: Array) -> Array:
        if not group.kept:
            return backend.count(marks != 0)
        tiles = (marks[item * channels : (item + 1) * channels, *tile] for item, tile in enumerate(group.kept))
        return backend.xp.concatenate([backend.count(tile != 0) for tile in tiles])

    counts = dict.fromkeys(Tally._fields, np.zeros(len(prepared.lowest), int))
    made = {kind: counted(marks) for kind, marks in prepared.marks._asdict().items() if marks is not None}
    if made:
        counts |= {kind: count.astype(int) for kind, count in zip(made, backend.read(*made.values()))}
    return Tally(**counts)


def _none_where_idle(idle: np.ndarray, values: Iterable[Any]) -> np.ndarray:
    """The values as an array of objects, with None for each idle plane."""
    return objects(None if is_idle else value for is_idle, value in zip(idle, values))
