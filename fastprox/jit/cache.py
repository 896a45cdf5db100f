"""The disk cache of machine code.

Numba's own cache watches a single source file, fails for ever on a damaged
entry, and numbers its entries in a way that two processes can confuse. Here an
entry is one self-checking file, in a folder named after the sources it needs.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import shutil
import sys
import time
import uuid
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from fastprox.sources import SOURCES, is_untouched

_IMPORT = re.compile(rb"^from (fastprox[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_CHECKSUM_BYTES = 32
# Several installs may share the cache, so a few versions of a module stay.
_VERSIONS_KEPT = 4
_IDLE_SECONDS_BEFORE_PRUNING = 3600


def _cache_root() -> Path | None:
    """Return the folder that holds all of the package's machine code, if there is one."""
    chosen = os.environ.get("NUMBA_CACHE_DIR") or numba.config.CACHE_DIR
    if chosen:
        return Path(chosen) / "fastprox"
    try:
        folder = platformdirs.user_cache_path("fastprox", appauthor=False)
    except (RuntimeError, KeyError, OSError):  # the user has no home
        return None
    return folder if folder.is_absolute() else None  # or the home is a literal "~"


@functools.cache
def _read_module(module: str) -> tuple[bytes, tuple[str, ...]]:
    """Return a module's source and the names that it imports from the package."""
    if module not in SOURCES:
        return b"", ()
    source, imported = Path(SOURCES[module][0]).read_bytes(), []
    for parent, names in _IMPORT.findall(source):
        imported.append(parent)
        imported += [b"%s.%s" % (parent, name) for name in re.findall(rb"\b[a-z]\w*", names)]
    return source, tuple(name.decode() for name in imported)


@functools.cache
def _dependencies(module: str) -> tuple[list[str], str]:
    """Return a module and all that it imports from the package, with a digest of their sources."""
    reached, waiting = set(), [module]
    while waiting:
        name = waiting.pop()
        if name not in reached and (name in SOURCES or name in sys.modules or name == module):
            reached.add(name)
            waiting += _read_module(name)[1]
    sources = b"".join(_read_module(name)[0] for name in sorted(reached))
    return list(reached), hashlib.sha256(sources).hexdigest()[:16]


def _prune(module_folder: Path) -> None:
    versions = sorted((path.stat().st_mtime, path) for path in module_folder.iterdir())
    for changed, path in versions[:-_VERSIONS_KEPT]:
        if time.time() - changed > _IDLE_SECONDS_BEFORE_PRUNING:
            shutil.rmtree(path, ignore_errors=True)


class DiskCache:
    """The entries of one kernel, or of one class's method tables."""

    def __init__(self, module: str, name: str) -> None:
        self._module, self._name = module, name

    def _entry(self, variant: Any, context: Any) -> Path | None:
        """Return an entry's file, or None unless the sources are known to be those imported."""
        try:
            modules, sources = _dependencies(self._module)
        except OSError:
            return None
        root = _cache_root()
        if root is None or not all(map(is_untouched, modules)):
            return None
        settings = numba.config.BOUNDSCHECK, int(numba.config.OPT), numba.config.LOOP_VECTORIZE
        versions = context.codegen().magic_tuple(), numba.__version__, sys.version
        digest = hashlib.sha256(repr((str(variant), versions, settings)).encode()).hexdigest()[:16]
        return root / self._module / sources / f"{self._name}-{digest}.nbc"

    def load(self, variant: Any, context: Any) -> Any:
        """Return what `save` was given, or None."""
        # Loaded code needs only Numba's runtime, and the rest of Numba is slow to import.
        rtsys.initialize(context)
        if (entry := self._entry(variant, context)) is None:
            return None
        try:
            stored = entry.read_bytes()
        except OSError:
            return None
        checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        return pickle.loads(payload) if hashlib.sha256(payload).digest() == checksum else None

    def save(self, variant: Any, context: Any, state: Any) -> None:
        """Store the state of compiled code, if its module is ours."""
        if (entry := self._entry(variant, context)) is None:
            return
        payload = dumps(state)
        draft = entry.with_suffix(f".{uuid.uuid4().hex}.tmp")
        # Without a writable folder the code is just compiled again next time.
        with contextlib.suppress(OSError):
            entry.parent.mkdir(parents=True, exist_ok=True)
            try:
                draft.write_bytes(hashlib.sha256(payload).digest() + payload)
                draft.replace(entry)
            finally:
                draft.unlink(missing_ok=True)
            _prune(entry.parents[1])
