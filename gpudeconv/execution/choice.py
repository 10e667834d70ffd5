"""Choose a backend for a caller who named none, and put a GPU on trial before it is given their images."""

import hashlib
import os
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__
from ..backends import backend_class, best_backend, best_host_backend
from ..backends.protocol import Backend
from ..errors import warn
from ..estimation.tone import Encoding
from ..methods import configure
from ..methods.progress import Progress
from ..options import Options
from ..restoration.operators import Operators
from ..restoration.pipeline import Group, restore
from ..restoration.plan import Plan
from ..restoration.prepare import Block
from .tiles import is_out_of_memory

_SHAPE = 48, 64
_BLUR = 1.4  # pixels: about the deviation of the trial's PSF
_SCENES = "natural", "stars"  # one for each pass of the default method
_RUNS = 3  # plain, captured as graphs, and replayed
_ROOM_FOR_GRAPHS = 1 << 30  # bytes; they take far fewer
_TOLERANCE = 1e-3  # of the result's deviation; rounding alone gives about 1e-6
_verdicts: dict[int, bool] = {}  # by device, in this process
_one_trial_at_a_time = threading.RLock()


def default_backend(device: Any = None) -> str:
    """The fastest backend that works here and gives right results. `device` is the GPU, if not the current one."""
    name = best_backend()
    return best_host_backend() if name == "cupy" and not is_trusted(device) else name


def is_trusted(device: Any) -> bool:
    """Whether the `cupy` backend restores a small image on this GPU as NumPy does. If not, that is warned of once.

    A pass is noted on disk, for this model of card and these versions of the driver, CuPy and gpudeconv.
    """
    number = backend_class("cupy").resolve_device(device)
    if number not in _verdicts:
        with _one_trial_at_a_time:
            if number not in _verdicts:
                _hold_trial(number)
    return _verdicts.get(number, True)


def _hold_trial(device: int) -> None:
    backend = backend_class("cupy")(np.float32, device)
    note = _note_of_a_pass(backend)
    try:
        fault = None if os.path.exists(note) else _fault_in(backend)
    except Exception as error:  # a driver or a compiler can fail in many ways
        if is_out_of_memory(error):  # that says nothing of the card, so the next call tries again
            return
        fault = f"{type(error).__name__}: {error}"
    _verdicts[device] = fault is None
    if fault is None:
        with suppress(OSError):  # without the note, each process holds its own trial
            note.parent.mkdir(parents=True, exist_ok=True)
            note.touch()
    else:
        warn(
            UserWarning(
                f"the GPU ({backend.device_name()}) failed a trial restoration, so a slower backend runs: {fault}. "
                "Please report it with the output of `gpudeconv doctor`; backend='cupy' uses the GPU all the same"
            )
        )


def _note_of_a_pass(backend: Backend) -> Path:
    """An empty file among CuPy's compiled kernels, so that both are kept and cleared together."""
    folder = os.path.expanduser(os.environ.get("CUPY_CACHE_DIR", "~/.cupy/kernel_cache"))
    digest = hashlib.sha256(f"{__version__} {backend.identity()}".encode()).hexdigest()[:24]
    return Path(folder, f"gpudeconv-{digest}.passed")


def _fault_in(backend: Backend) -> str | None:
    image, psf = _blurred_photograph()
    reference = backend_class("numpy")(np.float32)
    backend.allow_replays(_ROOM_FOR_GRAPHS)
    try:
        for scene in _SCENES:
            options = Options.checked([psf], configure("auto", {"scene": scene}))
            [wanted] = _restorations(reference, options, image, 1)
            for restored in _restorations(backend, options, image, _RUNS):
                error = np.sqrt(np.mean((restored - wanted) ** 2)) / np.std(wanted)
                if not error <= _TOLERANCE:
                    return f"its result differs from the CPU's by {error:.1e} of the deviation"
    finally:
        backend.release()
    return None


def _blurred_photograph() -> tuple[np.ndarray, np.ndarray]:
    """Part of PyWavelets' aerial photograph in 16 bits, and its PSF."""
    import pywt
    from scipy import ndimage

    y, x = np.mgrid[-5:6, -5:6]
    psf = np.exp(-0.5 * (y**2 + x**2) / _BLUR**2) * (6 + x)  # lopsided, or its transfer function would be real
    psf /= psf.sum()
    scene = 100.0 * pywt.data.aero()[200:, 200:][: _SHAPE[0], : _SHAPE[1]]
    noise = np.random.default_rng(0).normal(0, 200, _SHAPE)
    return (ndimage.convolve(scene, psf) + noise).clip(0).astype(np.uint16), psf


def _restorations(backend: Backend, options: Options, image: np.ndarray, runs: int) -> list[np.ndarray]:
    operators = Operators(Plan.of(options, image.shape), backend)
    group = Group(Block(image[None, None]), Encoding.of(image.dtype))
    with backend.active():
        results = [restore(operators, group, Progress(None)) for _ in range(runs)]
    return [restored.values.astype(np.float64) for restored in results]
