"""Writing files safely: whole or not at all, and never through a link that lies in a campaign's folder.

A folder may come from someone else, and a link in it could lead to any of the user's files.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from orchestrator.errors import InputError, WeakspotError

LEDGER_FILE = "ledger.jsonl"
POOL_FILE = "pool.parquet"


def link_in_campaign(path: Path) -> Path | None:
    """The first part of `path` that is a symbolic link and lies inside a campaign's folder."""
    absolute = path.absolute()
    for part in [*reversed(absolute.parents), absolute]:
        if part.is_symlink():
            home = part.parent.resolve()
            if any(os.path.lexists(folder / LEDGER_FILE) for folder in (home, *home.parents)):
                return part
    return None


def link_refusal(link: Path) -> InputError:
    return InputError(
        f"{link} is a link to {os.readlink(link)}, and weakspot writes through no link in a campaign's "
        "folder. Remove the link, or put what it points to in its place."
    )


def require_no_link(path: Path) -> None:
    if link := link_in_campaign(path):
        raise link_refusal(link)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a path to write to, which then takes the place of `path` whole or not at all.

    A link in a campaign's folder is itself replaced. Any other link is the user's own, and is followed.
    """
    require_no_link(path.parent)
    planted = link_in_campaign(path) is not None
    special = not planted and path.exists() and not path.is_file()  # /dev/stdout, or a pipe
    target = path if special or planted else path.resolve()
    partial = path if special else target.with_name(f".{target.name}.{os.urandom(4).hex()}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        if not special:
            with partial.open("rb") as file:
                os.fsync(file.fileno())
            partial.replace(target)
    except OSError as error:
        raise WeakspotError(
            f"{path} can't be written: {error.strerror or error}. Check the path and the free space."
        ) from None
    finally:
        if not special and os.path.exists(partial):
            partial.unlink()
