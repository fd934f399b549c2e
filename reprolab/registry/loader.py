"""The loader that each stored model holds a copy of. It must work where reprolab is not installed.

An installed reprolab is preferred, since it may have corrections. One that is missing, older or
another project's gives way to the code that the model carries.
"""

import atexit
import re
import shutil
import sys
import tempfile
import zipfile
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

ARCHIVE = "reprolab.zip"
_VERSION_FILE = "base/version.py"


def _version(source: str) -> list[int]:
    found = re.search(r'__version__ = "([\d.]+)"', source)
    return [int(part) for part in found[1].split(".")] if found else []


def _installed_version() -> list[int]:
    found = find_spec("reprolab")
    if found is None or found.origin is None:
        return []
    file = Path(found.origin).parent / _VERSION_FILE
    return _version(file.read_text(encoding="utf-8")) if file.is_file() else []


def _load_pyfunc(path: str) -> Any:
    with zipfile.ZipFile(Path(path, ARCHIVE)) as archive:
        carried = _version(archive.read(f"reprolab/{_VERSION_FILE}").decode())
        if "reprolab" not in sys.modules and _installed_version() < carried:
            folder = tempfile.mkdtemp(prefix="reprolab-")
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            archive.extractall(folder)
            sys.path.insert(0, folder)
    return import_module("reprolab.registry.model")._load_pyfunc(path)
