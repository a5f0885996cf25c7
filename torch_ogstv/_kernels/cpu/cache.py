"""Keeping compiled kernels on disk. Any fault of the cache is a miss.

Numba's own cache has an index that two processes can corrupt, trusts what it reads, and notices
changes to a kernel's own file only. Here each compilation is one file, with a checksum, that is
named after all that went into it and appears by a rename.
"""

import contextlib
import hashlib
import pickle
import sys
import uuid
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize

_PACKAGE = Path(__file__).parents[2]
_DIGEST_LENGTH = hashlib.sha256().digest_size


def _digest_of_sources() -> str:
    """Kernels compile in helpers and constants from all of these."""
    digest = hashlib.sha256()
    for room in ("_kernels", "_terms"):
        for path in sorted((_PACKAGE / room).rglob("*.py")):
            if path.parent.name != "cuda":
                digest.update(path.read_bytes())
    return digest.hexdigest()


_SOURCES = _digest_of_sources()


class _Files:
    """Stands in for Numba's index and data files."""

    def __init__(self, folder: str, name: str) -> None:
        self.folder = Path(folder)
        self.name = name

    def load(self, key: str) -> Any:
        content = self._path(key).read_bytes()
        payload = content[_DIGEST_LENGTH:]
        whole = hashlib.sha256(payload).digest() == content[:_DIGEST_LENGTH]
        return pickle.loads(payload) if whole else None

    def save(self, key: str, compiled: Any) -> None:
        payload = serialize.dumps(compiled)
        partial = self.folder / f"{uuid.uuid4().hex}.partial"
        try:
            partial.write_bytes(hashlib.sha256(payload).digest() + payload)
            partial.replace(self._path(key))
        finally:
            partial.unlink(missing_ok=True)

    def _path(self, key: str) -> Path:
        return self.folder / f"{self.name}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.kernel"


class _KernelCache(caching.FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _Files(self.cache_path, f"{function.__module__}.{function.__name__}")

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)

    def _index_key(self, signature: Any, codegen: Any) -> str:
        versions = (numba.__version__, sys.version)
        return repr((str(signature), codegen.magic_tuple(), versions, _SOURCES))


def enable_cache(dispatcher: Any, function: Any) -> None:
    """Cache ``dispatcher`` under the name of ``function``, if any folder is writable."""
    with contextlib.suppress(RuntimeError):
        dispatcher._cache = _KernelCache(function)
