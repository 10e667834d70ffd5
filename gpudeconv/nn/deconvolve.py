"""Deconvolution as a layer, whose PSF, strength and noise level can be learned."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from math import exp, log
from typing import Any

import torch

from ..api import Deconvolver
from ..arrays.libraries import needs_gradient, require_untransformed
from ..errors import UsageError, require_choice
from ..model.psf_batch import Batch
from .kernels import as_kernels, by_item_and_channel

_LEARNABLE = "psf", "strength", "noise_std"
_STEP = 1 / 16
"""Of a central difference, in a logarithm. What is estimated is rounded to whole parts of it, and so shifts evenly."""


class Deconvolve(torch.nn.Module):
    """Restore each item of a batch as `gpudeconv.deconvolve` does, passing gradients to it and to its kernels.

    Parameters
    ----------
    psf : tensor or array, optional
        Kernels in a shape that `Blur` takes, for calls that bring none. With neither, each item's PSF is found.
    method : str
        As for `gpudeconv.deconvolve`.
    learn : sequence of {"psf", "strength", "noise_std"}
        Which become parameters: `psf`, `log_strength` and `log_noise_factor`. By default, each that the layer has. The
        last scales `noise_std` if that is given, and otherwise the noise that is estimated for each item.
    **options
        Those of `gpudeconv.deconvolve`, but for the ones that name axes. `strength` and `noise_std` are where learning
        starts. A `denoiser` that is a module becomes a part of the layer.

    Examples
    --------
    >>> import torch, gpudeconv as gd
    >>> from gpudeconv.nn import Blur, Deconvolve
    >>> psf = gd.psf.gaussian(1.0)
    >>> scenes = torch.rand(2, 1, 32, 32).cumsum(-1)
    >>> layer = Deconvolve(psf, "wiener", learn=["strength"])
    >>> restored = layer(Blur(psf)(scenes) + 0.1 * torch.randn(scenes.shape))
    >>> (restored - scenes).square().mean().backward()
    >>> [name for name, parameter in layer.named_parameters() if parameter.grad is not None]
    ['log_strength']
    """

    def __init__(
        self, psf: Any = None, method: str = "auto", learn: Iterable[str] = _LEARNABLE, **options: Any
    ) -> None:
        super().__init__()
        for name in {"channel_axis", "axes", "frame_axis", "uncertainty"} & options.keys():
            raise UsageError(f"a layer maps (N, C, ...) to the same shape, so {name} is for gpudeconv.deconvolve")
        chosen = Deconvolver(None, method, **options)._options.method
        self.method = method
        self.denoiser = options.pop("denoiser", None)
        self.options = {name: value for name, value in options.items() if name != "strength"}
        strength = getattr(chosen, "strength", None)
        starts = {
            "psf": None if psf is None else as_kernels(psf).detach().clone(),
            "strength": None if strength is None else torch.tensor(log(strength)),
            "noise_std": torch.tensor(0.0),
        }
        learned = _checked_names(learn, [name for name, start in starts.items() if start is not None])
        for (name, start), attribute in zip(starts.items(), ("psf", "log_strength", "log_noise_factor")):
            if name in learned:
                self.register_parameter(attribute, torch.nn.Parameter(start))
            else:
                self.register_buffer(attribute, start)

    @property
    def strength(self) -> float | None:
        """The method's strength as it now stands, or None if it has no such option."""
        return None if self.log_strength is None else exp(self.log_strength.item())

    @property
    def noise_std(self) -> Any:
        """The noise's deviation as it now stands, or None if it is estimated."""
        stated = self.options.get("noise_std")
        return None if stated is None or isinstance(stated, str) else stated * exp(self.log_noise_factor.item())

    @torch.compiler.disable
    def forward(self, y: Any, kernels: Any = None) -> Any:
        """Restore a batch, under `kernels` if they are given and else under the layer's PSF."""
        require_untransformed()
        kernels = self.psf if kernels is None else as_kernels(kernels)
        if kernels is None:
            by_item_and_channel(torch.ones((1,) * max(getattr(y, "ndim", 0) - 2, 1)), y)
        else:
            kernels = by_item_and_channel(kernels, y)
        restored = self._restored(y, kernels)
        for parameter, changed in ((self.log_strength, "strength_step"), (self.log_noise_factor, "noise_step")):
            if needs_gradient(parameter):
                at_step = partial(self._restored_at, y.detach(), None if kernels is None else kernels.detach(), changed)
                restored = _ByDifferences.apply(restored, parameter, at_step)
        return restored

    def _restored_at(self, y: Any, kernels: Any, changed: str, step: float) -> Any:
        return self._restored(y, kernels, **{changed: step})

    def _restored(self, y: Any, kernels: Any, strength_step: float = 0.0, noise_step: float = 0.0) -> Any:
        """The result, with the logarithms of the two settings moved by these steps."""
        if kernels is not None and min(kernels.shape[:2]) > 1:
            items = (self._restored(*item, strength_step, noise_step) for item in zip(y[:, None], kernels[:, None]))
            return torch.cat(list(items))
        options = self.options | {"denoiser": self.denoiser}
        if self.strength is not None:
            options["strength"] = self.strength * exp(strength_step)
        if self.noise_std is not None:
            options["noise_std"] = self.noise_std * exp(noise_step)
        letters = "QC" + "ZYX"[2 - y.ndim :]
        plan = Deconvolver(_as_psf(kernels), self.method, axes=letters, **options)
        if self.noise_std is None:
            plan._options = replace(plan._options, noise_factor=exp(self.log_noise_factor.item() + noise_step))
        plan._worker = replace(plan._worker, transient=True)
        return plan.run(y).image


class _ByDifferences(torch.autograd.Function):
    """Give one number the gradient of a result, by a central difference of two more restorations.

    A method's thresholds, stopping point and estimates all follow its settings by steps, which autograd takes for flat.
    The two restorations need no graph, so the fused kernels do them.
    """

    @staticmethod
    def forward(restored: Any, parameter: Any, at_step: Callable[[float], Any]) -> Any:
        return restored.clone()

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _, parameter, context.at_step = inputs
        context.save_for_backward(parameter)  # so that a change to it before the backward pass is an error

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Any) -> tuple[Any, Any, None]:
        [parameter] = context.saved_tensors
        slope = (context.at_step(_STEP) - context.at_step(-_STEP)) / (2 * _STEP)
        return gradient, (gradient * slope).nansum().to(parameter), None


def _checked_names(learn: Iterable[str], available: list[str]) -> list[str]:
    names = [learn] if isinstance(learn, str) else list(learn)
    if tuple(names) == _LEARNABLE:
        return available
    for name in names:
        require_choice("thing to learn", name, _LEARNABLE)
        if name not in available:
            lacking = "give the layer a psf to start from" if name == "psf" else "this method has no such option"
            raise UsageError(f"{name} cannot be learned: {lacking}")
    return names


def _as_psf(kernels: Any) -> Any:
    """Kernels by item and channel, of which at most one has several, as `Deconvolver` takes them."""
    if kernels is None:
        return None
    return Batch(kernels[:, 0]) if len(kernels) > 1 else list(kernels[0])
