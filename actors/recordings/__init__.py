"""Binary recordings: ROS bags, ASAM MDF and PX4's ULog. Their libraries are imported only to read one."""

import errno
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from actors.recordings.bag_files import is_bag
from actors.recordings.bags import read_bag
from actors.recordings.channels import Channel, damaged, starts_with
from actors.recordings.mdf import MDF_MAGIC, read_mdf
from actors.recordings.ulog import ULOG_MAGIC, read_ulog
from actors.traces import TraceError

__all__ = ["Channel", "is_recording", "read_recording", "recordings_in"]

# Takes the recording, the names of channels, and an empty folder for copies.
_Reader = Callable[[Path, Sequence[str], Path], dict[str, Channel]]


def is_recording(path: Path) -> bool:
    """Whether `path` is a recording, by its first bytes, or the folder of a ROS 2 bag."""
    try:
        return _reader(path) is not None
    except OSError:
        return False


def recordings_in(folder: Path, depth: int = 5) -> list[Path]:
    """The recordings in `folder` and up to `depth` folders below. A bag's folder counts once."""
    try:
        entries = sorted(folder.iterdir())
    except OSError:
        return []
    found = []
    for entry in entries:
        if is_recording(entry):
            found.append(entry)
        elif depth and entry.is_dir() and not entry.is_symlink():
            found += recordings_in(entry, depth - 1)
    # A link such as `latest.ulg` is no second recording.
    files = {path.resolve() for path in found if not path.is_symlink()}
    return [path for path in found if not (path.is_symlink() and path.resolve() in files)]


def read_recording(path: Path, channels: Sequence[str]) -> dict[str, Channel]:
    """The named channels, keyed as asked. Raises TraceError, whose message leaves out the path."""
    try:
        if (reader := _reader(path)) is None:
            raise TraceError("It is no ROS bag, MDF file or ULog. Give the file that the recorder wrote.")
        with TemporaryDirectory(prefix="weakspot-recording-") as scratch:
            return reader(path, list(dict.fromkeys(channels)), Path(scratch))
    except TraceError:
        raise
    except ImportError as error:
        raise TraceError(
            f"Reading it needs the library {error.name!r}. "
            "On the machine that reads the log, install weakspot's extra, in a clone: pip install '.[logs]'"
        ) from None
    except Exception as error:  # on a damaged file, the libraries raise errors of every type
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):  # EINVAL is a wild seek
            raise TraceError(
                f"It can't be read ({error.strerror}). Check its permissions, and the room for temporary files."
            ) from None
        raise damaged(str(error) or type(error).__name__) from None


def _reader(path: Path) -> _Reader | None:
    if starts_with(path, MDF_MAGIC):
        return read_mdf
    if starts_with(path, ULOG_MAGIC):
        return read_ulog
    return read_bag if is_bag(path) else None
