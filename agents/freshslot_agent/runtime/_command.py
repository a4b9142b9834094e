"""Exit statuses and error messages, the same for every command."""

from __future__ import annotations

import logging
import os
import sys
from typing import Callable

from freshslot_agent._errors import InputError, RunError
from freshslot_agent.runtime._logs import uses_json


def run_command(program: str, body: Callable[[], int]) -> int:
    try:
        status = body()
        sys.stdout.flush()
    except InputError as error:
        _complain(program, str(error))
        return 2
    except BrokenPipeError:
        # The reader left, as `head` does; keep the interpreter's last flush quiet too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (RunError, OSError) as error:
        _complain(program, str(error))
        return 1
    except KeyboardInterrupt:
        _complain(program, "interrupted")
        return 1
    return status


def _complain(program: str, message: str) -> None:
    if uses_json():
        logging.getLogger("freshslot").error("%s", message)
    else:
        print(f"{program}: {message}", file=sys.stderr)
