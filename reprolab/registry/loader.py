"""The loader that each stored model holds a copy of. It must work where reprolab is not installed.

An installed reprolab is preferred, since it may have corrections. One that is missing, older or
another project's gives way to the code that the model carries.
"""

import atexit
import re
import shutil
import sys
import tempfile
import threading
import warnings
import zipfile
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

ARCHIVE = "reprolab.zip"
_VERSION_FILE = "base/version.py"
_choosing = threading.Lock()


def release(version: str) -> list[int]:
    """For comparing. No version is older than any."""
    return [int(part) for part in re.findall(r"\d+", version)]


def _version(source: str) -> str:
    found = re.search(r'__version__ = "([\d.]+)"', source)
    return found[1] if found else ""


def _installed_version() -> str:
    found = find_spec("reprolab")
    if found is None or found.origin is None:
        return ""
    file = Path(found.origin).parent / _VERSION_FILE
    return _version(file.read_text(encoding="utf-8")) if file.is_file() else ""


def _load_pyfunc(path: str) -> Any:
    with _choosing, zipfile.ZipFile(Path(path, ARCHIVE)) as archive:
        carried = _version(archive.read(f"reprolab/{_VERSION_FILE}").decode())
        if release(_installed_version()) < release(carried):
            if "reprolab" in sys.modules:
                warnings.warn(
                    f"This model carries reprolab {carried}, but runs on an older one that was "
                    "already imported and lacks its corrections. Upgrade, or load the model first.",
                    stacklevel=2,
                )
            else:
                folder = tempfile.mkdtemp(prefix="reprolab-")
                atexit.register(shutil.rmtree, folder, ignore_errors=True)
                archive.extractall(folder)
                sys.path.insert(0, folder)
        model = import_module("reprolab.registry.model")
    return model._load_pyfunc(path)
