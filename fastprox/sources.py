"""The package's source files, as they stood before any of them was imported.

Modules are imported lazily, and an editor or an upgrade may replace a file at any moment. A
file that has not been touched since this module ran is the one that Python imported.
"""

import os

_PACKAGE = os.path.dirname(os.path.abspath(__file__))


def _stamp(path: str) -> tuple[int, ...] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    # The change time also betrays an edit that was undone, or whose date was set back.
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _survey() -> dict[str, tuple[str, tuple[int, ...] | None]]:
    found = {}
    for folder, subfolders, files in os.walk(_PACKAGE):
        subfolders[:] = [name for name in subfolders if name != "__pycache__"]
        package = "fastprox" + folder.removeprefix(_PACKAGE).replace(os.sep, ".")
        for name in files:
            if name.endswith(".py"):
                module = f"{package}.{name}".removesuffix(".py").removesuffix(".__init__")
                path = os.path.join(folder, name)
                found[module] = path, _stamp(path)
    return found


SOURCES = _survey()


def is_untouched(module: str) -> bool:
    """Say whether a module is ours, and has a source file that is still as it was."""
    path, stamp = SOURCES.get(module, ("", None))
    return stamp is not None and _stamp(path) == stamp
