"""The addresses, and what each answers. Handlers that read a folder run in threads."""

import hashlib
from typing import Any
from urllib.parse import quote, unquote

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import FormData, UploadFile
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, RedirectResponse, Response
from starlette.routing import Route

from orchestrator.errors import InputError, WeakspotError
from orchestrator.operations.attaching import Upload
from orchestrator.views import templating
from orchestrator.views.live import pages, run_files
from orchestrator.views.live.actions import Doubted, Entry, Overtaken
from orchestrator.views.live.form import FieldError, Form
from orchestrator.views.live.guard import COOKIE_SECONDS, MAX_UPLOAD, READING
from orchestrator.views.live.site import ServedCampaign, Site

OPERATOR_COOKIE = "weakspot-operator"
MAX_FILES = 10  # beside the log
MAX_FIELDS = 2_000  # a form has one for each parameter
NOT_FOUND = "There is nothing at this address."


def _served(request: Request) -> ServedCampaign:
    site: Site = request.app.state.site
    if request.path_params["key"] not in site.campaigns:
        raise HTTPException(404, "This server shows no such campaign.")
    return site.campaigns[request.path_params["key"]]


def _pages(request: Request) -> pages.Pages:
    return pages.Pages(request.app.state.site, unquote(request.cookies.get(OPERATOR_COOKIE, "")))


def _page(request: Request, html: str) -> Response:
    """An open page asks for itself every few seconds, and is sent again only if it has changed."""
    body = html.encode(errors="replace")
    headers = {"ETag": f'"{hashlib.sha256(body).hexdigest()[:32]}"'}
    if request.headers.get("if-none-match") == headers["ETag"]:
        return Response(status_code=304, headers=headers)
    return HTMLResponse(body, headers=headers)


def overview(request: Request) -> Response:
    return _page(request, _pages(request).overview())


def findings(request: Request) -> Response:
    return _page(request, _pages(request).findings(_served(request)))


def runs(request: Request) -> Response:
    return _page(request, _pages(request).runs(_served(request), request.query_params))


def run(request: Request) -> Response:
    if (html := _pages(request).run(_served(request), request.path_params["id"])) is None:
        raise HTTPException(404, "The campaign has no such run.")
    return _page(request, html)


def rig(request: Request) -> Response:
    return _page(request, _pages(request).rig(_served(request), request.query_params))


def file(request: Request) -> Response:
    """By its path in the campaign's folder, which is how the report links to it."""
    served, place, rest = _served(request), request.path_params["place"], request.path_params["rest"]
    run_id, relative = rest.partition("/")[0].partition(".")[0], f"{place}/{rest}"
    snapshot = served.folder.snapshot()
    if owner := snapshot.state.runs.get(run_id):
        if relative in owner.folders:
            return RedirectResponse(f"{served.address}runs/{owner.id}#files")
        if path := run_files.file_of(snapshot, owner, relative):
            return run_files.file_response(path)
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
        entry = Entry(served, form, run_scorer=site.run_scorer)
        response = JSONResponse({"go": served.address + entry.carry_out()})
        response.set_cookie(
            OPERATOR_COOKIE, quote(entry.operator), COOKIE_SECONDS, httponly=True, samesite="strict"
        )
        site.logs.forget(handle)
        return response
    except Doubted as doubted:
        answer = {"doubts": doubted.doubts, "digest": doubted.digest}
    except FieldError as error:
        answer = {"problem": str(error), "field": quote(error.field)}
    except Overtaken as error:
        answer = {
            "problem": f"{error} Your entry was not recorded.",
            "see": f"{served.address}runs/{form.text('id')}",
        }
    except InputError as error:
        answer = {"problem": str(error)}
    return JSONResponse(answer | {"received_log": handle} if handle else answer)


async def enter(request: Request) -> Response:
    try:
        async with request.form(max_files=MAX_FILES + 1, max_fields=MAX_FIELDS) as data:
            # The browser sent it before the script was there, as for the second half of a double tap.
            if "do" not in data:
                return Response(status_code=204)  # the page stays as it is
            return await run_in_threadpool(_answer, request, data)
    except ClientDisconnect:
        return Response(status_code=400)


def _problem(request: Request, error: Exception) -> Response:
    status, message = 500, str(error)
    if isinstance(error, HTTPException):
        status, message = error.status_code, NOT_FOUND if error.detail == "Not Found" else error.detail
    if request.method not in READING:
        return PlainTextResponse(message.encode(errors="replace"), status)
    return HTMLResponse(_pages(request).problem(message).encode(errors="replace"), status)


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
    app = Starlette(
        routes=routes, exception_handlers=dict.fromkeys((HTTPException, WeakspotError, OSError), _problem)
    )
    app.state.site, app.router.redirect_slashes = site, False
    return app
