"""What a backend does beside computing: it probes its device, and looks after memory, queues and replays."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar

from ..arrays.hardware import processor_name
from ..arrays.memory import free_host_memory, traced_peak
from ..arrays.types import Array
from .calls import Counted, Later, ToDevice, ToHost, leaves_of, mapped
from .operations.primitives import Device, Primitives

CPU_GROUP_PIXELS = 1 << 18
"""A few arrays of this many pixels fit in a CPU's cache."""

GPU_GROUP_PIXELS = 1 << 22
"""Enough threads to fill any current GPU many times over, which leaves a launch's cost to the host small."""


class Housekeeping(Primitives):
    """The care of one device. The defaults suit a backend that works on the host, at once, and keeps nothing.

    A *group* is the planes that go through each operation together.
    """

    streams: ClassVar[int] = 1
    """How many large groups it pays to run at once on one device."""

    memory_factor: ClassVar[float] = 3.0
    """The memory that this backend takes, as a multiple of what the fused kernels take."""

    queues: ClassVar[bool] = False
    """Whether a wait for the device costs more than some work that may prove needless."""

    # Finding and describing a device

    @classmethod
    def probe(cls) -> None:
        """Raise if this backend cannot run here. For most backends, being imported is proof enough."""

    @classmethod
    def is_ready(cls) -> bool:
        """False if it must first compile for so long that NumPy would finish a small job sooner."""
        return True

    @classmethod
    def devices(cls) -> int:
        """How many devices there are."""
        return 1

    @classmethod
    def fastest_device(cls) -> Device:
        """The device on which to time this backend, or None for its default."""
        return None

    @classmethod
    def resolve_device(cls, device: Device) -> Device:
        """The device that is meant, in a form that means the same on any thread."""
        return device

    def device_name(self) -> str:
        """The model of the processor or the GPU."""
        return processor_name()

    def described(self) -> str:
        """A description of the device, for a report of a fault."""
        return self.device_name()

    def identity(self) -> str:
        """All that bears on whether this backend gives right results: the kind of device, and its software."""
        return f"{self.name} {self.device_name()}"

    # Memory

    @classmethod
    def free_memory(cls, device: Device) -> int:
        """The bytes that can still be taken on a device."""
        return free_host_memory()

    def peak_memory(self, work: Callable[[], object]) -> int:
        """The most bytes that `work` holds at once on this backend's device."""
        return traced_peak(work)

    def can_spare(self, size: int) -> bool:
        """Whether it pays to hold so many bytes at once, where the same work could be done a part at a time."""
        return False

    def release(self) -> None:
        """Drop what this instance keeps for reuse."""

    @classmethod
    def release_shared(cls) -> None:
        """Give back what all instances keep for reuse."""

    # Queues

    @classmethod
    def group_pixels(cls, device: Device) -> int:
        """How many pixels it pays to put through each kernel together."""
        return CPU_GROUP_PIXELS

    @classmethod
    def lanes(cls) -> int:
        """How many small groups it pays to run at once."""
        return cls.streams

    def active(self) -> AbstractContextManager[Any]:
        """The context in which this backend's operations must run."""
        return nullcontext()

    def run_apart(self) -> None:
        """From now on queue work apart from every other instance's, so that a device can overlap them."""

    def synchronise(self) -> None:
        """Wait until the work that was queued is done."""

    # Replays

    def allow_replays(self, room: int) -> None:
        """Let the recordings that `replay` makes hold so many bytes."""

    def forget_replays(self) -> None:
        """Drop the recordings, and keep all else that `release` would drop."""

    def replay(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call ``function(*arguments)``, which a backend may record, and then repeat without running the function.

        So it must only queue work on the device, and depend on nothing but its arguments. Whatever among them is
        neither a device array nor a marker from `calls` is a constant: it must have a hash, and never change. The
        function may overwrite its arrays, but only its result can be relied on.
        """

        def as_argument(leaf: Any) -> Any:
            if isinstance(leaf, ToDevice):
                return self._sent(leaf)
            return leaf.steps if isinstance(leaf, Counted) else leaf

        result = mapped(Later(function, *arguments), as_argument)

        small = [leaf.array for leaf in leaves_of(result) if isinstance(leaf, ToHost) and not leaf.whole]
        small_on_host = iter(self.read(*small) if small else ())

        def as_result(leaf: Any) -> Any:
            if not isinstance(leaf, ToHost):
                return leaf
            return self.to_host(leaf.array) if leaf.whole else next(small_on_host)

        return mapped(result, as_result)

    def _sent(self, values: ToDevice) -> Array:
        """The device array that a replayed function gets in place of a marker."""
        return self.asarray(values.values)
