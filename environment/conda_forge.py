"""Download and install locked conda-forge packages with py-rattler, which needs no conda."""

import asyncio
import hashlib
import os
import re
from pathlib import Path

import rattler
from locks import CondaPackage
from rattler.package_streaming import download_to_path

PARALLEL_DOWNLOADS = 8
DOWNLOAD_TIMEOUT_SECONDS = 900  # enough for the largest package, of 80 MB, at 1 Mbit/s


class DownloadError(Exception):
    """A package could not be downloaded, or is not the one that was locked."""


class UnreachableError(DownloadError):
    """The channel did not deliver even the first package that was requested."""


def download(packages: list[CondaPackage], folder: Path) -> None:
    """Fetch the packages into `folder`, keeping those that an earlier attempt has completed."""
    folder.mkdir(parents=True, exist_ok=True)
    missing = [package for package in packages if not _is_intact(package, folder)]
    if missing:
        asyncio.run(_download_all(missing, folder))


def install(packages: list[CondaPackage], folder: Path, prefix: Path, scratch: Path) -> None:
    """Unpack the archives in `folder` below `scratch`, and link their files into `prefix`."""
    records = [_record(package, folder) for package in packages]
    asyncio.run(rattler.install(records, prefix, cache_dir=scratch, show_progress=False))


async def _download_all(packages: list[CondaPackage], folder: Path) -> None:
    client = rattler.Client.default_client(timeout=DOWNLOAD_TIMEOUT_SECONDS)
    channel = os.environ.get("REPROLAB_CONDA_MIRROR") or rattler.Channel("conda-forge").base_url
    slots = asyncio.Semaphore(PARALLEL_DOWNLOADS)

    async def fetch(package: CondaPackage, failure: type[DownloadError]) -> None:
        url = f"{channel.rstrip('/')}/{package.subdir}/{package.file_name}"
        async with slots:
            try:
                await download_to_path(client, url, folder / package.file_name)
            except Exception as error:  # py-rattler's errors have no common base class
                cause = re.sub(r"://[^/@\s]*@", "://", str(error).splitlines()[0])
                raise failure(f"{package.file_name} could not be downloaded: {cause}") from None
        if not _is_intact(package, folder):
            raise DownloadError(f"{package.file_name} does not have the hash that is in the lock")

    await fetch(packages[0], UnreachableError)
    await asyncio.gather(*(fetch(package, DownloadError) for package in packages[1:]))


def _is_intact(package: CondaPackage, folder: Path) -> bool:
    path = folder / package.file_name
    return path.exists() and hashlib.sha256(path.read_bytes()).hexdigest() == package.sha256


def _record(package: CondaPackage, folder: Path) -> rattler.RepoDataRecord:
    archive = folder / package.file_name
    index = rattler.IndexJson.from_package_archive(archive)
    record = rattler.PackageRecord(
        index.name,
        str(index.version),
        index.build,
        index.build_number,
        package.subdir,
        depends=index.depends,
        sha256=bytes.fromhex(package.sha256),
    )
    channel = rattler.Channel("conda-forge").base_url
    return rattler.RepoDataRecord(record, package.file_name, archive.as_uri(), channel)
