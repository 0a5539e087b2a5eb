"""The web server of a live review. It runs in a thread of its own, and only on the loopback.

Any web site that the person has open can send requests there, and so can other users of the
machine. Hence every address begins with a random token; `Host` must name this machine, against DNS
rebinding; and `Origin` must be the page's own. No path of a request ever names a file.
"""

import asyncio
import re
import secrets
import socket
from collections.abc import Awaitable, Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, Protocol

from aiohttp import web

from torch_slide._core.messages import OptionError, option
from torch_slide._core.output import printable

_LOOPBACK = "127.0.0.1"
_ENTRY = ("line", "given", "checked", "fingerprint")
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
# In bytes: some 100,000 answers at once.
_LARGEST_REQUEST = 2**24


class Backend(Protocol):
    """What the server asks of a review. All of it may be called from any thread."""

    def page(self) -> bytes: ...
    def picture(self, row: int) -> tuple[bytes, str] | None: ...
    def exchange(self, entries: Sequence[dict[str, str]], known_round: int) -> bytes: ...
    def command(self, name: str) -> "Future[str]": ...


def listen(port: int | None, preferred: int) -> socket.socket:
    """A socket on the given port; or else on the `preferred` one, if it is free."""
    if port is None:
        with suppress(OSError):
            return socket.create_server((_LOOPBACK, preferred))
    try:
        return socket.create_server((_LOOPBACK, port or 0))
    except (OSError, OverflowError) as error:
        cause = getattr(error, "strerror", str(error)).partition(" (")[0].lower()
        raise OptionError(
            f"cannot use {option('port', port)}: {cause}; name another, or none"
        ) from error


@contextmanager
def serving(backend: Backend, listener: socket.socket) -> Iterator[str]:
    """Serve the review during the block, which gets the page's address."""
    token, stopped = secrets.token_urlsafe(24), Future[None]()

    async def serve() -> None:
        runner = web.AppRunner(_application(backend, token), access_log=None, shutdown_timeout=1)
        await runner.setup()
        await web.SockSite(runner, listener).start()
        await asyncio.wrap_future(stopped)
        await runner.cleanup()

    # Not in the caller's thread, which learns, and which in a notebook already has an event loop.
    with ThreadPoolExecutor(1) as thread:
        address = f"http://{_LOOPBACK}:{listener.getsockname()[1]}/{token}/"
        running = thread.submit(asyncio.run, serve())
        try:
            yield address
        finally:
            stopped.set_result(None)
            running.result()


def _application(backend: Backend, token: str) -> web.Application:
    @web.middleware
    async def guard(request: web.Request, handler: Callable[[web.Request], Awaitable[Any]]) -> Any:
        if not _is_allowed(request, token):
            raise web.HTTPForbidden(text="Open the address that torch-slide review printed.")
        try:
            response = await handler(request)
        except (ValueError, OSError, ImportError, MemoryError) as error:
            status = 400 if isinstance(error, ValueError) else 500
            response = web.Response(status=status, text=printable(str(error)))
        response.headers.update(_HEADERS)
        return response

    async def page(_: web.Request) -> web.Response:
        body = await asyncio.to_thread(backend.page)
        return web.Response(body=body, content_type="text/html", charset="utf-8")

    async def picture(request: web.Request) -> web.Response:
        found = await asyncio.to_thread(backend.picture, int(request.match_info["row"]))
        if found is None:
            raise web.HTTPNotFound
        return web.Response(body=found[0], content_type=found[1])

    async def answers(request: web.Request) -> web.Response:
        match await request.json():
            case {"answers": list(entries), "round": int(known)} if all(map(_is_entry, entries)):
                entries = [{name: each[name] for name in _ENTRY} for each in entries]
                body = await asyncio.to_thread(backend.exchange, entries, known)
                return web.Response(body=body, content_type="application/json")
        raise web.HTTPBadRequest(text="These are no answers of the review page")

    async def command(request: web.Request) -> web.Response:
        done = asyncio.wrap_future(backend.command(request.match_info["name"]))
        return web.json_response({"message": await asyncio.shield(done)})

    application = web.Application(middlewares=[guard], client_max_size=_LARGEST_REQUEST)
    application.add_routes(
        [
            web.get(f"/{token}/", page),
            web.get(f"/{token}/pictures/{{row:[0-9]{{1,12}}}}", picture),
            web.post(f"/{token}/answers", answers),
            web.post(f"/{token}/{{name:save-model|save-table|finish}}", command),
        ]
    )
    return application


def _is_allowed(request: web.Request, token: str) -> bool:
    """The port in `Host` is free, so that the page works through `ssh -L`."""
    host, given = request.headers.get("Host", ""), [*request.raw_path.split("/"), ""][1]
    # A browser names the origin of every POST. Other programs need not, and cannot be misled.
    origin = request.headers.get("Origin", f"http://{host}")
    return (
        re.fullmatch(r"(127\.0\.0\.1|localhost)(:[0-9]+)?", host) is not None
        and origin == f"http://{host}"
        and secrets.compare_digest(given.encode(errors="replace"), token.encode())
    )


def _is_entry(entry: Any) -> bool:
    is_complete = isinstance(entry, dict) and all(isinstance(entry.get(n), str) for n in _ENTRY)
    return is_complete and bool(entry["fingerprint"])
