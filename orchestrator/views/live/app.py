"""The addresses, and what each answers. Handlers that read a folder run in threads."""

import hashlib
import secrets
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import quote, unquote

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import FormData, UploadFile
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import (
    FileResponse,
    HTMLResponse,
    JSONResponse,
    PlainTextResponse,
    RedirectResponse,
    Response,
)
from starlette.routing import Route

from orchestrator.errors import InputError, WeakspotError
from orchestrator.operations.edits import editable_names
from orchestrator.operations.results import Upload
from orchestrator.store.run import Run
from orchestrator.store.snapshot import Snapshot
from orchestrator.views import templating
from orchestrator.views.live import pages
from orchestrator.views.live.actions import Doubted, Entry, Overtaken
from orchestrator.views.live.form import FieldError, Form
from orchestrator.views.live.guard import COOKIE_SECONDS, MAX_UPLOAD, READING
from orchestrator.views.live.run_text import IN_VIEW, RunList
from orchestrator.views.live.site import ServedCampaign, Site
from orchestrator.views.status import status
from orchestrator.views.templating import VIDEOS

# Which files of a campaign's folder may be served, and how: only a run's own, and never as markup.


MAX_LISTED = 500
PICTURES = {
    ".png": "image/png",
    ".jpg": "image/jpeg",
    ".jpeg": "image/jpeg",
    ".gif": "image/gif",
    ".webp": "image/webp",
    ".svg": "image/svg+xml",
}
TEXTS = (".txt", ".log", ".csv", ".tsv", ".json", ".jsonl", ".md", ".yaml", ".toml")


@dataclass(frozen=True)
class RunFile:
    relative: str  # to the campaign's folder
    name: str
    size: int

    @property
    def href(self) -> str:
        return quote(self.relative)

    @property
    def is_picture(self) -> bool:
        return PurePosixPath(self.name).suffix.lower() in PICTURES

    @property
    def is_video(self) -> bool:
        return PurePosixPath(self.name).suffix.lower() in VIDEOS


def file_of(snapshot: Snapshot, run: Run, relative: str) -> Path | None:
    is_own = relative == run.outcome.trace or any(relative.startswith(f"{f}/") for f in run.folders)
    path = snapshot.storage.files.local(relative) if is_own and relative.isprintable() else None
    return path if path and path.is_file() else None


def files_of(snapshot: Snapshot, run: Run) -> list[RunFile]:
    files = [
        RunFile(relative, relative.split("/", 2)[2], size)
        for relative, size in snapshot.files_of(run, MAX_LISTED)
        if relative.isprintable()
    ]
    if trace := file_of(snapshot, run, run.outcome.trace):
        files.insert(0, RunFile(run.outcome.trace, f"trace{trace.suffix}", trace.stat().st_size))
    return files


def file_response(path: Path) -> FileResponse:
    """Pictures, videos and plain text are shown, and all else is a download.

    So is an SVG, as a browser runs its scripts if it is opened alone. In an `img` it is a still picture.
    """
    suffix = path.suffix.lower()
    kind = "text/plain" if suffix in TEXTS else (PICTURES | VIDEOS).get(suffix)
    return FileResponse(
        path,
        media_type=kind or "application/octet-stream",
        filename=path.name,
        content_disposition_type="inline" if kind and suffix != ".svg" else "attachment",
        headers={"Content-Security-Policy": "sandbox; default-src 'none'; style-src 'unsafe-inline'"},
    )


OPERATOR_COOKIE, DEVICE_COOKIE = "weakspot-operator", "weakspot-device"
MAX_FILES = 10  # beside the log
MAX_FIELDS = 2_000  # a form has one for each parameter
NOT_FOUND = "There is nothing at this address."


def _served(request: Request) -> ServedCampaign:
    site: Site = request.app.state.site
    if request.path_params["key"] not in site.campaigns:
        raise HTTPException(404, "This server shows no such campaign.")
    return site.campaigns[request.path_params["key"]]


def _operator(request: Request) -> str:
    return unquote(request.cookies.get(OPERATOR_COOKIE, ""))


def _device(request: Request) -> str:
    """The pages and the ledger have only a digest of the cookie."""
    cookie = request.cookies.get(DEVICE_COOKIE, "")
    return cookie and hashlib.sha256(cookie.encode(errors="replace")).hexdigest()[:12]


def _remember(request: Request, response: Response, name: str, value: str) -> None:
    path = f"{request.app.state.site.root}/"
    response.set_cookie(name, value, COOKIE_SECONDS, path=path, httponly=True, samesite="strict")


def _render(request: Request, name: str, **values: Any) -> bytes:
    site = request.app.state.site
    return pages.render(
        name, read_only=site.read_only, root=site.root, operator=_operator(request), **values
    ).encode(errors="replace")


def _page(request: Request, name: str, **values: Any) -> Response:
    """An open page asks for itself every few seconds, and is sent again only if it has changed."""
    if snapshot := values.get("snapshot"):
        values |= {"served": _served(request), "state": snapshot.state}
    body = _render(request, name, **values)
    headers = {"ETag": f'"{hashlib.sha256(body).hexdigest()[:32]}"'}
    if request.headers.get("if-none-match") == headers["ETag"]:
        return Response(status_code=304, headers=headers)
    response = HTMLResponse(body, headers=headers)
    if not _device(request):
        _remember(request, response, DEVICE_COOKIE, secrets.token_hex(8))
    return response


def overview(request: Request) -> Response:
    cards = []
    for served in request.app.state.site.campaigns.values():
        try:
            snapshot = served.folder_for_status.snapshot()
            cards.append({"served": served, "snapshot": snapshot, "status": status(snapshot)})
        except WeakspotError as error:
            cards.append({"served": served, "problem": str(error)})
    return _page(request, "overview", cards=cards)


def findings(request: Request) -> Response:
    served = _served(request)
    snapshot = served.folder_for_status.snapshot()
    latest = served.findings.latest(snapshot)
    return _page(request, "findings", snapshot=snapshot, status=status(snapshot), findings=latest)


def runs(request: Request) -> Response:
    served = _served(request)
    snapshot = served.folder.snapshot()
    many = len(editable_names(snapshot.domain)) > IN_VIEW
    matters = served.findings.latest(served.folder_for_status.snapshot()).matters if many else ()
    return _page(request, "runs", snapshot=snapshot, listed=RunList(snapshot, request.query_params, matters))


def run(request: Request) -> Response:
    folder = _served(request).folder
    snapshot = folder.snapshot()
    if (run := snapshot.state.runs.get(request.path_params["id"])) is None:
        raise HTTPException(404, "The campaign has no such run.")
    steps, files, plots = folder.history.of(run.id), files_of(snapshot, run), pages.plots_of(snapshot, run)
    return _page(request, "run", snapshot=snapshot, run=run, steps=steps, files=files, plots=plots)


def rig(request: Request) -> Response:
    served, query = _served(request), request.query_params
    rig = pages.Rig(
        served, _operator(request), _device(request), query.get("run", ""), query.get("after", "")
    )
    return _page(request, "rig", snapshot=rig.snapshot, rig=rig, history=served.folder.history)


def file(request: Request) -> Response:
    """By its path in the campaign's folder, which is how the report links to it."""
    served, place, rest = _served(request), request.path_params["place"], request.path_params["rest"]
    run_id, relative = rest.partition("/")[0].partition(".")[0], f"{place}/{rest}"
    snapshot = served.folder.snapshot()
    if owner := snapshot.state.runs.get(run_id):
        if relative in owner.folders:
            return RedirectResponse(f"{served.address}runs/{owner.id}#files")
        if path := file_of(snapshot, owner, relative):
            return file_response(path)
    raise HTTPException(404, NOT_FOUND)


def _uploads(data: FormData, field: str) -> list[UploadFile]:
    return [value for value in data.getlist(field) if isinstance(value, UploadFile) and value.filename]


def _answer(request: Request, data: FormData) -> Response:
    """What an operator can put right is an answer with the status 200, not a failed request.

    It then holds the log's handle, which the page sends next time in place of the file.
    """
    served, site, answer = _served(request), request.app.state.site, dict[str, Any]()
    # The page quotes the names, which hold the user's own.
    fields = {unquote(name): value for name, value in data.multi_items() if isinstance(value, str)}
    files, handle = _uploads(data, "files"), fields.get("received_log", "")
    if len(files) > MAX_FILES:
        raise HTTPException(400, f"An entry may attach {MAX_FILES} files. Choose fewer.")
    if sum(file.size or 0 for file in files) > MAX_UPLOAD:
        raise HTTPException(413, f"An entry may attach {MAX_UPLOAD >> 20} MB. Choose smaller files.")
    if logs := _uploads(data, "log"):
        handle = site.logs.keep(Upload(logs[0].filename or "", logs[0].file))
    form = Form(fields, [Upload(file.filename or "", file.file) for file in files], site.logs.path(handle))
    if handle and not form.log:
        return JSONResponse({"send_log_again": True})
    try:
        entry = Entry(served, form, _device(request), run_scorer=site.run_scorer)
        response = JSONResponse({"go": served.address + entry.carry_out()})
        _remember(request, response, OPERATOR_COOKIE, quote(entry.operator))
        site.logs.forget(handle)
        return response
    except Doubted as doubted:
        answer = {"doubts": doubted.doubts, "digest": doubted.digest}
    except FieldError as error:
        answer = {"problem": str(error), "field": quote(error.field)}
    except Overtaken as error:
        address = f"{served.address}runs/{form.text('id')}"
        answer = {"problem": f"{error} Your entry was not recorded.", "see": address}
    except InputError as error:
        answer = {"problem": str(error)}
    return JSONResponse(answer | {"received_log": handle} if handle else answer)


async def enter(request: Request) -> Response:
    try:
        data = await request.form(max_files=MAX_FILES + 1, max_fields=MAX_FIELDS)
    except (ClientDisconnect, ValueError):  # older versions of Starlette let the parser's error through
        return Response(status_code=400)
    try:
        # The browser sent it before the script was there, as for the second half of a double tap.
        if "do" not in data:
            return Response(status_code=204)  # the page stays as it is
        return await run_in_threadpool(_answer, request, data)
    finally:
        await data.close()


def _problem(request: Request, error: Exception) -> Response:
    code, message = 500, str(error)
    if isinstance(error, HTTPException):
        code, message = error.status_code, NOT_FOUND if error.detail == "Not Found" else error.detail
    if request.method not in READING:
        return PlainTextResponse(message.encode(errors="replace"), code)
    return HTMLResponse(_render(request, "problem", message=message), code)


def _asset(suffix: str, media_type: str) -> Route:
    """The report's style or script, followed by the live page's."""
    parts = (templating.TEMPLATES / f"report.{suffix}", pages.TEMPLATES / f"live.{suffix}")
    content = b"\n".join(part.read_bytes() for part in parts)
    return Route(f"/live.{suffix}", lambda request: Response(content, media_type=media_type))


def application(site: Site) -> Starlette:
    routes = [
        Route("/", overview),
        _asset("css", "text/css"),
        _asset("js", "text/javascript"),
        Route("/c/{key}/", findings),
        Route("/c/{key}/rig", rig),
        Route("/c/{key}/enter", enter, methods=["POST"]),
        Route("/c/{key}/runs", runs),
        Route("/c/{key}/runs/{id}", run),
        Route("/c/{key}/{place}/{rest:path}", file),
    ]
    handlers: dict[Any, Any] = dict.fromkeys((HTTPException, WeakspotError, OSError), _problem)
    app = Starlette(routes=routes, exception_handlers=handlers)
    app.state.site, app.router.redirect_slashes = site, False
    return app
