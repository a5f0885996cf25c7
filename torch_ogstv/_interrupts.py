"""Ctrl-C while the command is still importing PyTorch, which takes seconds.

The package is imported before the command's own code can catch anything. So importing this module,
first of all, makes an interrupt a quiet exit, if and only if this process is the command.
"""

import os
import signal
import sys
import threading
from pathlib import Path

STATUS = 130


def restore() -> None:
    """From here on, an interrupt is a `KeyboardInterrupt` again, and cleans up."""
    if signal.getsignal(signal.SIGINT) is _exit:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _exit(*_: object) -> None:
    os._exit(STATUS)


def _is_command() -> bool:
    program, *arguments = sys.argv or [""]
    if program == "-m":  # Python is still looking for the module.
        return sys.orig_argv[-len(arguments) - 1] in ("torch_ogstv", "-mtorch_ogstv")
    return Path(program).stem == "torch-ogstv"


def _may_handle() -> bool:
    in_main_thread = threading.current_thread() is threading.main_thread()
    return in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler


if _is_command() and _may_handle():
    signal.signal(signal.SIGINT, _exit)
