"""Fit a microscope's model to a stack, and say what was chosen for it."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..arrays.types import Shape
from ..errors import UsageError
from ..io.picture import FileError, Picture
from ..model.field import Field
from ..options import OPTICS
from .depth import psf_in_depth, shape_in_depth
from .finding import Finding
from .instruments import Microscope
from .microscopes import microscope_of
from .models import shape_of
from .objective import immersion_for


class Fitted(NamedTuple):
    """A model's PSF for one stack."""

    psf: np.ndarray | Field
    described: dict[str, Any]  # for the JSON
    summary: str  # for the notes


class Model(NamedTuple):
    """A microscope as a user or a file states it, before the stack is known."""

    microscope: Microscope
    size: Shape | None
    stated: frozenset[str]  # the names of the arguments that were given

    @classmethod
    def of(cls, kind: str, arguments: dict[str, Any]) -> "Model":
        """From the arguments of the model of that kind in `gpudeconv.psf`."""
        size = arguments.get("size")
        shape = None if size is None else shape_of(size, [0.0] * 3)
        return cls(microscope_of(kind, arguments), shape, frozenset(arguments))

    def stand_in(self) -> np.ndarray:
        """A PSF that does not depend on the stack, for checks and for the record of a run."""
        return self.microscope.core() if self.size is None else self.microscope.psf(self.size)

    def for_stack(self, stack: Shape) -> Fitted:
        """One PSF, at the model's own depth."""
        shape = self.size or self.microscope.shape_for(stack)
        return self._fitted(_psf(self.microscope, 1, shape), shape)

    def in_depth(self, stack: Shape) -> Fitted:
        """The PSFs of a stack whose first slice is at the model's depth."""
        shape = self.size or shape_in_depth(self.microscope, stack)
        return self._fitted(_psf(self.microscope, stack[0], shape), shape)

    def in_focus(self, plane: Shape) -> Fitted:
        """The PSF's plane of focus, for a single plane of this shape."""
        _, *sides = self.size or self.microscope.shape_for((1, *plane))
        psf = _psf(self.microscope, 1, (1, *sides))
        assert isinstance(psf, np.ndarray)
        return self._fitted(psf[0], tuple(sides))

    def _fitted(self, psf: np.ndarray | Field, shape: Shape) -> Fitted:
        objective = self.microscope.objective
        arguments = self.microscope.arguments
        if len(shape) == 2:
            del arguments["z_step"]
        if objective.sample_index == objective.refractive_index:
            del arguments["sample_index"], arguments["depth"]
        assumed = [name for name in (*arguments, "size") if name not in self.stated]
        nodes = psf.positions[0].tolist() if isinstance(psf, Field) else []
        described = {"kind": self.microscope.kind, **arguments, "size": list(shape), "nodes": nodes, "assumed": assumed}

        words = [self.microscope.kind, *(f"{name}={value:.4g}" for name, value in arguments.items())]
        words.append(f"size={'x'.join(map(str, shape))}")
        if nodes:
            words.append(f"following the depth at {len(nodes)} nodes")
        immersion = immersion_for(objective.na).name
        reasons = {"size": "to fit the image", "refractive_index": f"as {immersion}'s for this aperture"}
        choices = [f"{name} {reasons.get(name, 'by default')}" for name in assumed]
        summary = ", ".join(words) + (f" (chosen: {', '.join(choices)})" if choices else "")
        return Fitted(psf, described, summary)


class Given(NamedTuple):
    """The PSFs that a user gave, one or one for each channel, of which some are microscopes' models."""

    psfs: tuple[np.ndarray | Field | Model, ...]

    def psfs_for(self, picture: Picture) -> Finding:
        """Size the models for a picture's stack. A channel that is copied needs none."""
        restored = picture.restored_channels
        by_number: dict[int | None, np.ndarray | Field | Model]
        if len(self.psfs) == 1:
            by_number = {None: self.psfs[0]}
        elif len(self.psfs) == picture.channel_count:
            by_number = {number: self.psfs[number] for number in restored}
        elif len(self.psfs) == len(restored):
            by_number = dict(zip(restored, self.psfs))
        else:
            raise FileError(f"there are {len(self.psfs)} PSFs for {len(restored)} channels; give one, or one for each")
        psfs = []
        by_channel = {}
        for number, psf in by_number.items():
            if isinstance(psf, Model):
                try:
                    fitted = psf.for_stack(stack_of(picture))
                except UsageError as error:
                    raise FileError(f"the model gives no PSF for it: {error}") from None
                by_channel[number] = fitted
                psf = fitted.psf
            psfs.append(psf)
        return finding_of(psfs, by_channel, picture)


def stack_of(picture: Picture) -> Shape:
    """A picture's slices, rows and columns."""
    sizes = dict(zip(picture.axes, picture.values.shape))
    return tuple(sizes.get(axis, 1) for axis in "ZYX")


def finding_of(psfs: list[np.ndarray | Field], by_channel: dict[int | None, Fitted], picture: Picture) -> Finding:
    """A picture's PSFs, with what is said of those that are models. None stands for all its channels."""
    summaries = [
        fitted.summary if number is None else f"{picture.channel_label(number)}: {fitted.summary}"
        for number, fitted in by_channel.items()
    ]
    models = tuple({"channel": number, **fitted.described} for number, fitted in by_channel.items())
    detail = f"the PSF is the model of {'; '.join(summaries)}" if summaries else "the PSF is as it was given"
    return Finding(tuple(psfs), OPTICS, None, detail, models)


@lru_cache(maxsize=8)
def _psf(microscope: Microscope, slices: int, shape: Shape) -> np.ndarray | Field:
    """`psf_in_depth`, kept for the next file."""
    return psf_in_depth(microscope, slices, shape)
