"""Download locked conda packages, and check their hashes."""

import hashlib
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPException
from pathlib import Path
from urllib.request import Request, urlopen

from locks import CondaPackage

PARALLEL_DOWNLOADS = 8
TIMEOUT_SECONDS = 30  # of silence; a firewall may drop a connection without an answer
RETRY_PAUSES_SECONDS = (1, 4)


class DownloadError(Exception):
    """A package could not be downloaded, or is not the one that was locked."""


class UnreachableError(DownloadError):
    """The channel did not deliver even the first package that was requested."""


def download(packages: list[CondaPackage], channel: str, folder: Path) -> None:
    """Fetch the packages into `folder`, keeping those that an earlier attempt has completed."""
    folder.mkdir(parents=True, exist_ok=True)
    if not (missing := [package for package in packages if not _is_intact(package, folder)]):
        return
    _fetch(missing[0], channel, folder, UnreachableError)
    with ThreadPoolExecutor(PARALLEL_DOWNLOADS) as threads:
        list(threads.map(lambda one: _fetch(one, channel, folder, DownloadError), missing[1:]))


def _fetch(package: CondaPackage, channel: str, folder: Path, failure: type[DownloadError]) -> None:
    url = f"{channel.rstrip('/')}/{package.subdir}/{package.file_name}"
    for pause in (*RETRY_PAUSES_SECONDS, None):
        try:
            _copy(url, folder / package.file_name)
            break
        except (OSError, HTTPException, ValueError) as error:
            if pause is None:
                cause = getattr(error, "reason", error)
                raise failure(f"{package.file_name} could not be downloaded: {cause}") from None
            time.sleep(pause)
    if not _is_intact(package, folder):
        raise DownloadError(f"{package.file_name} does not have the hash that is in the lock")


def _copy(url: str, path: Path) -> None:
    request = Request(url, headers={"User-Agent": "reprolab"})
    with urlopen(request, timeout=TIMEOUT_SECONDS) as response, path.open("wb") as file:
        shutil.copyfileobj(response, file)
        if getattr(response, "length", 0):  # urllib does not report this by itself
            raise HTTPException("the connection closed early")


def _is_intact(package: CondaPackage, folder: Path) -> bool:
    path = folder / package.file_name
    return path.exists() and hashlib.sha256(path.read_bytes()).hexdigest() == package.sha256
