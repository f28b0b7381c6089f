"""A `Sitting` and its page, served on this computer only and to no other page."""

import json
import mimetypes
import socket
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import uvicorn
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from jaxhear.cli.listening.playback import read_recording
from jaxhear.cli.listening.sitting import OutOfDateError, Sitting

MAX_RECORDING_BYTES = 32_000_000

_MAX_JSON_BYTES = 1000
_PAGE = Path(__file__).parent / "page"
_MEDIA_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_STATUSES = {ValueError: 400, ClientDisconnect: 400, OutOfDateError: 409, OSError: 500}

# What the server forbids its page to do.
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def bind(port: int) -> socket.socket:
    """A socket that listens on 127.0.0.1: at `port`, or at a free one if that is 0 or taken."""
    try:
        return socket.create_server(("127.0.0.1", port))
    except OSError:
        return socket.create_server(("127.0.0.1", 0))


def address(listening: socket.socket) -> str:
    """Where a browser finds the page."""
    return "http://{}:{}/".format(*listening.getsockname())


def make_server(sitting: Sitting, listening: socket.socket) -> uvicorn.Server:
    """The server, which `run([listening])` starts."""
    app = _OwnPageOnly(_application(sitting), listening.getsockname()[1])
    config = uvicorn.Config(
        app,
        http="h11",  # It bounds the size of the headers.
        ws="none",
        lifespan="off",
        proxy_headers=False,
        log_config=None,  # Its own would close the handlers that the process already has.
        log_level="warning",
        timeout_graceful_shutdown=3,
    )
    return uvicorn.Server(config)


def _application(sitting: Sitting) -> Starlette:
    lock = threading.Lock()

    def in_turn(function: Callable[..., Any], *arguments: Any) -> Any:
        with lock:
            return function(*arguments)

    async def call(function: Callable[..., Any], request: Request, *names: str) -> Any:
        body = await _bounded_body(request, "application/json", _MAX_JSON_BYTES)
        return await run_in_threadpool(in_turn, function, *_strings(body, names))

    async def state(request: Request) -> Response:
        return JSONResponse(await call(sitting.state, request, "step"))

    async def sound(request: Request) -> Response:
        samples = await call(sitting.sound, request, "step", "question", "name")
        return Response(samples.T.tobytes(), media_type="application/octet-stream")

    async def answer(request: Request) -> Response:
        return JSONResponse(await call(sitting.answer, request, "step", "question", "answer"))

    async def skip(request: Request) -> Response:
        return JSONResponse(await call(sitting.skip, request, "step"))

    async def undo(request: Request) -> Response:
        return JSONResponse(await call(sitting.undo, request, "step", "revision"))

    async def redo(request: Request) -> Response:
        return JSONResponse(await call(sitting.redo, request, "step", "revision"))

    async def download(request: Request) -> Response:
        name = request.path_params["name"]
        content = await run_in_threadpool(in_turn, sitting.download, name)
        headers = {"Content-Disposition": f'attachment; filename="{name}"'}
        return Response(content, headers=headers, media_type=mimetypes.guess_type(name)[0])

    async def recording(request: Request) -> Response:
        body = await _bounded_body(request, "application/octet-stream", MAX_RECORDING_BYTES)
        name = request.query_params.get("name", "Your recording")[:200]
        await run_in_threadpool(in_turn, _use_recording, sitting, body, name)
        return JSONResponse({})

    actions = [state, sound, answer, skip, undo, redo, recording]
    routes = [Route(f"/api/{each.__name__}", each, methods=["POST"]) for each in actions]
    routes += [Route("/download/{name}", download)]
    routes += [_file_route(path) for path in _PAGE.iterdir() if path.suffix in _MEDIA_TYPES]
    handlers = dict.fromkeys([HTTPException, *_STATUSES], _explain)
    return Starlette(routes=routes, exception_handlers=handlers)


def _file_route(path: Path) -> Route:
    async def endpoint(request: Request) -> Response:
        return Response(path.read_bytes(), media_type=_MEDIA_TYPES[path.suffix])

    return Route("/" + path.name.removesuffix("index.html"), endpoint)


def _strings(body: bytes, names: tuple[str, ...]) -> list[str]:
    try:
        given = json.loads(body)
    except (ValueError, RecursionError):
        given = None
    if not isinstance(given, dict) or not all(isinstance(given.get(x), str) for x in names):
        raise ValueError(f"The request must be a JSON object with the strings {', '.join(names)}.")
    return [given[name] for name in names]


def _use_recording(sitting: Sitting, content: bytes, name: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "recording")
        path.write_bytes(content)
        try:
            sitting.keep(read_recording(path, name))
        except ValueError as error:
            raise ValueError(str(error).replace(str(path), name)) from None


async def _explain(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return JSONResponse({"error": error.detail}, error.status_code, error.headers)
    status = next(status for kind, status in _STATUSES.items() if isinstance(error, kind))
    return JSONResponse({"error": str(error)}, status)


class _OwnPageOnly:
    """Refuses a request that names another host, or that another page made.

    The first stops a site whose name has been pointed at 127.0.0.1.
    """

    def __init__(self, app: ASGIApp, port: int) -> None:
        self._app = app
        suffixes = [f":{port}", ""] if port == 80 else [f":{port}"]
        self._hosts = {name + suffix for name in ("127.0.0.1", "localhost") for suffix in suffixes}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_policy(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        refusal = self._refusal(Headers(scope=scope))
        respond = JSONResponse({"error": refusal}, 403) if refusal else self._app
        await respond(scope, receive, send_with_policy)

    def _refusal(self, headers: Headers) -> str | None:
        host = headers.get("host", "").lower()
        if host not in self._hosts:
            return "This server answers only at the address that it printed."
        is_own = headers.get("origin", f"http://{host}") == f"http://{host}"
        if not is_own or headers.get("sec-fetch-site", "none") not in ("same-origin", "none"):
            return "Other pages may not use this server. Paste its address into the address bar."
        return None


async def _bounded_body(request: Request, media_type: str, limit: int) -> bytes:
    """A body of at most `limit` bytes. `media_type` must be one that no form can send."""
    too_large = HTTPException(413, f"That is too large: the limit is {limit:,} bytes.")
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    if request.headers.get("content-type", "").split(";")[0].strip().lower() != media_type:
        raise HTTPException(415, f"The request must be {media_type}.")
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > limit:
            raise too_large
    return bytes(body)
