"""One step, in the process that the supervisor started for it. Each finding is told at once, as a line of JSON."""

import faulthandler
import json
import signal
import sys
import traceback
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

from .steps import BY_NAME, Omission, UnavailableError, WrongError
from .supervisor import FAILED, NOT_RUN, PASSED
from .workbench import Workbench


def main(step: str, out: str, scratch: str, messages: str, mode: str) -> int:
    def tell(**message: Any) -> None:
        with open(messages, "a", encoding="utf-8") as file:
            file.write(json.dumps(message, default=float) + "\n")

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job inherits it as ignored
    faulthandler.enable()
    faulthandler.register(signal.SIGINT, chain=True)  # shows where a step was when its time ran out
    warnings.filterwarnings("error", "a CUDA graph failed")
    bench = Workbench(Path(out), Path(scratch), rehearse=mode == "rehearsal")
    module, _, function = BY_NAME[step].function.partition(":")
    try:
        for finding in getattr(import_module(f"{__package__}.{module}"), function)(bench):
            if isinstance(finding, Omission):
                tell(omission=finding.reason)
            elif finding.is_timing and bench.rehearse:
                tell(figure=finding._replace(value=None, details=None)._asdict())
            else:
                tell(figure=finding._asdict())
    except UnavailableError as error:
        tell(status=NOT_RUN, reason=str(error))
    except Exception as error:
        traceback.print_exc()
        tell(status=FAILED, reason=str(error) if isinstance(error, WrongError) else f"{type(error).__name__}: {error}")
        return 1
    else:
        tell(status=PASSED, reason="")
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
