"""Where a campaign is: a folder on a disk, or an address in an object store."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from actors.objects import is_name
from orchestrator.errors import InputError

SCHEMES = ("s3", "gs", "az")


@dataclass(frozen=True, order=True)
class Address:
    """Such as s3://bucket/runs/braking. It is no `os.PathLike`, so it is never taken for a place on this machine."""

    bucket: str  # with its scheme
    parts: tuple[str, ...] = ()

    def __str__(self) -> str:
        return "/".join([self.bucket, *self.parts])

    def __truediv__(self, name: str) -> "Address":
        return Address(self.bucket, (*self.parts, *name.split("/")))

    @property
    def name(self) -> str:
        return str(self).rpartition("/")[2]

    @property
    def parent(self) -> "Address":
        return Address(self.bucket, self.parts[:-1])

    def resolve(self) -> Self:
        return self

    absolute = resolve


Location = Path | Address


def location(given: "str | os.PathLike[str] | Address") -> Location:
    """`Path` drops one of an address's two slashes, so one is taken for both."""
    if isinstance(given, Address):
        return given
    text = os.fspath(given)
    if not (found := re.fullmatch(r"([A-Za-z][\w+.-]+):(//?)(.*)", text, re.DOTALL)):
        return Path(text)
    scheme, (bucket, *parts) = found[1].lower(), found[3].split("/")
    if scheme not in SCHEMES:
        if found[2] == "/":
            return Path(text)
        raise InputError(
            f"{scheme}:// is no place for a campaign. Give a folder, or an address that begins with s3://, gs:// "
            "or az://. The address of your own S3 server goes in AWS_ENDPOINT_URL."
        )
    if not re.fullmatch(r"[\w.-]+", bucket, re.ASCII):  # it may hold a password, so it is not repeated
        raise InputError(
            f"A bucket's name must follow {scheme}://, as in {scheme}://bucket/runs/NAME. "
            "Credentials and a server's address go in the environment."
        )
    parts = [part for part in parts if part]
    if not all(map(is_name, parts)):
        raise InputError(f"{text!r} is no address: a part of it is . or .., or has a control character.")
    return Address(f"{scheme}://{bucket}", tuple(parts))


def relative(file: Location, folder: Location) -> str | None:
    """The way from the folder to the file, if they are in one store."""
    if isinstance(file, Path) and isinstance(folder, Path):
        return os.path.relpath(file, folder)
    if isinstance(file, Address) and isinstance(folder, Address) and file.bucket == folder.bucket:
        return os.path.relpath(Path("/", *file.parts), Path("/", *folder.parts))
    return None
