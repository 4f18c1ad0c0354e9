"""Who gets in. Every request passes here before any page is chosen."""

import hmac
import re
from collections.abc import Iterable
from urllib.parse import quote, unquote, urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MAX_UPLOAD = 50 * 2**20  # bytes of the files that one entry attaches
MAX_LOG = 8 * 2**30  # bytes of the log that it has judged
COOKIE_SECONDS = 90 * 86_400
READING = ("GET", "HEAD")
HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]+))(?::[0-9]{1,5})?")
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; "
        "media-src 'self' data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def _from_another_site(request: Request, outer: str) -> bool:
    """Another port of this machine is another site too. Over plain http, browsers send only `Origin`.

    `outer` is the origin of a reverse proxy, which may have rewritten `Host`.
    """
    host = request.headers.get("host", "").lower()
    origin = request.headers.get("origin")
    if origin is None and request.method not in READING:
        return True
    if origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}", outer):
        return True
    return request.headers.get("sec-fetch-site", "none") not in ("none", "same-origin")


class Guard:
    def __init__(
        self, app: ASGIApp, token: str, names: Iterable[str], cookie: str, url: str, *, read_only: bool
    ) -> None:
        """`names` are this machine's. `cookie` names the token's cookie, which must differ between servers.

        `url` is the address through a reverse proxy, if there is one.
        """
        outer = urlsplit(url)
        self._origin, self._root = f"{outer.scheme}://{outer.netloc}".lower(), outer.path
        names = [*names, *filter(None, [outer.hostname])]
        self._app, self._token, self._cookie, self._read_only = app, token, cookie, read_only
        self._names = {"localhost", "127.0.0.1", "::1", *(name.lower() for name in names)}

    def _is_token(self, text: str | None) -> bool:
        return hmac.compare_digest((text or "").encode(errors="replace"), self._token.encode())

    def _names_this_machine(self, request: Request) -> bool:
        """Any other name may be a stranger's, which their name server points here."""
        found = HOST.fullmatch(request.headers.get("host", "").lower())
        return bool(found and (found[1] or found[2]) in {*self._names, request.scope["server"][0]})

    def _refusal(self, request: Request, invited: bool) -> tuple[int, str] | None:
        if not self._names_this_machine(request):
            return (
                400,
                "This is no name of the server. If it should be, start weakspot serve with --allow-host.",
            )
        if not invited and _from_another_site(request, self._origin):
            return (
                403,
                "A request from another site is refused. Open the address that weakspot serve printed. "
                "Behind a reverse proxy, start it with --url.",
            )
        if not invited and not self._is_token(request.cookies.get(self._cookie)):
            return 403, "The token is missing or out of date. Open the address that weakspot serve printed."
        if request.method in READING:
            return None
        if self._read_only:
            return 403, "This server is read-only."
        length = request.headers.get("content-length", "")
        if not length.isdecimal() or "transfer-encoding" in request.headers:
            return 411, "An entry must say how long it is."
        if int(length) > MAX_LOG + MAX_UPLOAD:
            return 413, f"A log may have {MAX_LOG >> 30} GB. Cut it down to the channels that are judged."
        return None

    def _welcome(self, request: Request) -> dict[str, str]:
        """The headers for a request with the token in its address."""
        response, secure = Response(), request.scope["scheme"] == "https" or self._origin.startswith("https")
        path = f"{self._root}/"  # on a hub, the other paths are other people's
        response.set_cookie(
            self._cookie,
            self._token,
            COOKIE_SECONDS,
            path=path,
            httponly=True,
            samesite="strict",
            secure=secure,
        )
        headers = {"Set-Cookie": response.headers["set-cookie"]}
        if _from_another_site(request, self._origin):
            # The address was a link in a chat, say. A browser would take a reload for that site's request too.
            headers["Refresh"] = f"0; url={self._root}/{quote(request.scope['path'].lstrip('/'))}"
        return headers

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        root = unquote(self._root)
        if f"{scope['path']}/".startswith(f"{root}/"):  # some proxies take it off, and some don't
            scope = {**scope, "path": scope["path"].removeprefix(root) or "/"}
        request, added = Request(scope), HEADERS
        invited = request.method in READING and self._is_token(request.query_params.get("token"))
        refusal = self._refusal(request, invited)
        if invited and not refusal:
            added = added | self._welcome(request)

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                cookies = headers.getlist("Set-Cookie")  # which must not take the place of the token's
                del headers["Set-Cookie"]
                for name, value in added.items():
                    headers.setdefault(name, value)
                for cookie in cookies:
                    headers.append("Set-Cookie", cookie)
            await send(message)

        app = PlainTextResponse(refusal[1], refusal[0]) if refusal else self._app
        await app(scope, receive, send_with_headers)
