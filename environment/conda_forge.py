"""Install downloaded conda-forge packages with py-rattler, which needs no conda."""

import asyncio
from pathlib import Path

import rattler
from locks import CondaPackage
from rattler.exceptions import InstallerError

CHANNEL: str = rattler.Channel("conda-forge").base_url


def install(packages: list[CondaPackage], folder: Path, prefix: Path, scratch: Path) -> None:
    """Unpack the archives in `folder` below `scratch`, and link their files into `prefix`."""
    records = [_record(package, folder) for package in packages]
    try:
        asyncio.run(rattler.install(records, prefix, cache_dir=scratch, show_progress=False))
    except InstallerError as error:
        raise OSError(f"{prefix} could not be written: {error}") from None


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
    return rattler.RepoDataRecord(record, package.file_name, archive.as_uri(), CHANNEL)
