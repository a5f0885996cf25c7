"""Running a few lines in a fresh interpreter."""

import os
import subprocess
import sys

IMPORTS = "import torch, torch_ogstv.functional as F"


def python(code, imports=IMPORTS, cwd=None, timeout=300, **environment):
    """What it prints."""
    return subprocess.check_output(
        [sys.executable, "-c", f"{imports}\n{code}"],
        cwd=cwd,
        env=os.environ | {name: str(value) for name, value in environment.items()},
        text=True,
        timeout=timeout,
    ).strip()
