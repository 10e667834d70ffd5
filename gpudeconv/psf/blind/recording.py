"""Let a backend record those parts of a search that recur from image to image, and nothing else."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from ...backends.protocol import Backend


class Recording(NamedTuple):
    """A backend, and the bytes that its recordings may hold.

    Most replays in a search are under a PSF that never comes again. To record them would only use up the room.
    """

    backend: Backend
    room: int = 0

    @contextmanager
    def allowed(self) -> Iterator[Backend]:
        """The backend, which may record its replays within the block."""
        self.backend.allow_replays(self.room)
        try:
            yield self.backend
        finally:
            self.backend.allow_replays(0)
