"""The objects under one address of S3, GCS or Azure. The driver's store and a target's worker both use this."""

from __future__ import annotations

import errno
import itertools
import os
import re
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from orchestrator.errors import InputError, WeakspotError

T = TypeVar("T")

# Seconds between tries. The first is none, as a server may have closed the connection that was kept open.
PAUSES = (0.0, 0.1, 0.2, 0.5, 1.0, 2.0)
# Variables from which a provider's client takes a secret.
CREDENTIALS = (
    "AWS_SECRET_ACCESS_KEY",
    "AWS_SESSION_TOKEN",
    "AZURE_CLIENT_SECRET",
    "AZURE_STORAGE_ACCOUNT_KEY",
    "AZURE_STORAGE_SAS_KEY",
    "AZURE_STORAGE_TOKEN",
    "GOOGLE_SERVICE_ACCOUNT_KEY",
)
CURE = (
    "Check the address, the network, and the provider's credentials, endpoint and region in the environment."
)


class Unreachable(WeakspotError):
    """It is no OSError, so that nobody takes it to mean that a file is absent."""


class Found(NamedTuple):
    content: bytes
    tag: str  # changes with the content
    writer: str


def is_name(name: str) -> bool:
    """Whether an object can have it. A ledger may be a stranger's, and name any file."""
    return not ({"", ".", ".."} & {*name.split("/")} or re.search(r"[\x00-\x1f\x7f\ud800-\udfff]", name))


def _in_brief(error: Exception) -> str:
    """Without the request's address, which may be signed."""
    text = str(error).partition("\n\nDebug source")[0]
    if message := re.search(r"<Message>(.*?)</Message>", text):
        return message[1].rstrip(".")
    return re.sub(r"\S+://\S+", "…", " ".join(text.rpartition(" - ")[2].split()))[:200].rstrip(".: ")


class Objects:
    """A write whose reply is lost is recognised when it is tried again, by a mark that only that write has."""

    def __init__(self, address: str) -> None:
        try:
            from obstore import exceptions, store
        except ImportError:
            raise InputError(f"{address} needs obstore. Install it: pip install obstore") from None
        scheme, _, bucket, *folders = address.split("/")
        self.address, self._prefix, self._errors = address, "".join(f"{f}/" for f in folders), exceptions
        # Asked with the problem once the tries are used up, and with "" when the store is back.
        self.keep_waiting: Callable[[str], bool] = lambda problem: False
        self._given_up = False  # on the last request, so the next ones don't each wait as long
        # An endpoint is http only where the user wrote that. A large object may take long, but not stall.
        options: Any = {"allow_http": True, "timeout": "1h", "read_timeout": "30s"}
        try:
            self._store = store.from_url(
                f"{scheme}//{bucket}", client_options=options, retry_config={"max_retries": 0}
            )
        except (exceptions.BaseError, ValueError) as error:
            raise InputError(f"{address} can't be opened: {_in_brief(error)}. {CURE}") from None

    def _key(self, name: str) -> str:
        if name and not is_name(name):
            raise FileNotFoundError(errno.ENOENT, "no object can have this name")
        return self._prefix + name

    def _tried(self, request: Callable[[], T]) -> T:
        for failed in itertools.count():
            try:
                answer = request()
            except self._errors.BaseError as error:
                problem = f"{self.address} can't be used: {_in_brief(error)}."
                if failed >= (1 if self._given_up else len(PAUSES)) and not self.keep_waiting(problem):
                    self._given_up = True
                    raise Unreachable(f"{problem} {CURE}") from None
                time.sleep(PAUSES[min(failed, len(PAUSES) - 1)])
            else:
                self._given_up = False
                if failed:
                    self.keep_waiting("")
                return answer
        raise AssertionError

    def _get(self, name: str, **options: Any) -> Found | None:
        try:
            reply = self._store.get(self._key(name), options=options)  # type: ignore[arg-type]
        except FileNotFoundError:
            return None
        except self._errors.NotModifiedError:
            return Found(b"", options["if_none_match"], "")
        tag, writer = reply.meta["e_tag"] or "", reply.attributes.get("writer", "")
        return Found(bytes(reply.bytes()), tag, writer)

    def get(self, name: str, **options: Any) -> Found | None:
        """With the option `if_none_match`, an object that still has this tag comes with no content."""
        return self._tried(lambda: self._get(name, **options))

    def head(self, name: str) -> tuple[int, str] | None:
        """The size and the tag."""
        try:
            meta = self._tried(lambda: self._store.head(self._key(name)))
        except FileNotFoundError:
            return None
        return meta["size"], meta["e_tag"] or ""

    def put(self, name: str, content: bytes) -> None:
        try:
            self._tried(lambda: self._store.put(self._key(name), content))
        except FileNotFoundError as error:
            raise self._nowhere(error) from None

    def put_if(self, name: str, content: bytes, tag: str | None) -> str | None:
        """Only if the object has this tag, or with None only if there is none. Returns the new tag if it wrote."""
        writer, mode = os.urandom(16).hex(), "create" if tag is None else {"e_tag": tag}

        def put() -> str | None:
            try:
                key, marks = self._key(name), {"writer": writer}
                return self._store.put(key, content, mode=mode, attributes=marks)["e_tag"]  # type: ignore[arg-type]
            except FileNotFoundError as error:
                raise self._nowhere(error) from None
            except (self._errors.AlreadyExistsError, self._errors.PreconditionError):
                found = self.get(name)
                if (found.tag if found else None) == tag:
                    raise  # a rival's write was under way, and has not been made
                return found.tag if found and found.writer == writer else None

        return self._tried(put)

    def _nowhere(self, error: OSError) -> InputError:
        return InputError(f"{self.address} can't be written: {_in_brief(error)}. Check the bucket's name.")

    def delete(self, name: str) -> None:
        try:
            self._tried(lambda: self._store.delete(self._key(name)))
        except FileNotFoundError:
            return

    def sizes(self, folder: str, after: str = "") -> dict[str, int]:
        """Of the objects in the folder at any depth, by their names in it; of those that sort `after` a name."""
        if folder and not is_name(folder):
            return {}
        start = self._key(folder) + "/" * bool(folder)
        offset = start + after if after else None
        found = self._tried(lambda: self._store.list(start or None, offset=offset, chunk_size=1000).collect())
        # A console makes an empty object for each folder.
        return {each["path"][len(start) :]: each["size"] for each in found if len(each["path"]) > len(start)}

    def children(self, folder: str) -> list[str]:
        if folder and not is_name(folder):
            return []
        start = self._key(folder) + "/" * bool(folder)
        found = self._tried(lambda: self._store.list_with_delimiter(start or None))
        keys = [*found["common_prefixes"], *(each["path"] for each in found["objects"])]
        return [key[len(start) :] for key in keys if len(key) > len(start)]
