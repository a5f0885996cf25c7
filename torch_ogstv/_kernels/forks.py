"""Whether this process is a forked child, which has none of its parent's threads.

The package imports this at once, because the fork may come before the first kernel is loaded.
"""

import os
from pathlib import Path

_FORKED_WITHOUT_EXEC = 0x40  # among Linux's flags of a process
_FLAGS = 6  # the place of those flags in /proc/self/stat, after the name


def _born_of_a_fork() -> bool:
    """For a child that was forked before the package was imported."""
    try:
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        return False
    return bool(int(fields[_FLAGS]) & _FORKED_WITHOUT_EXEC)


_forked = _born_of_a_fork()


def forked() -> bool:
    return _forked


def _note_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
