"""Keeping web pages from other sites away from our Prefect server, which runs code as its user.

Any page in the user's browser can send requests to loopback. CORS only stops it from reading the
answer, so such requests are refused outright.
"""

import ipaddress
import socket
from collections.abc import Awaitable, Callable, Collection, MutableMapping
from typing import Any
from urllib.parse import urlsplit

Message = MutableMapping[str, Any]
Send = Callable[[Message], Awaitable[None]]
Receive = Callable[[], Awaitable[Message]]
Application = Callable[[Message, Receive, Send], Awaitable[None]]

_REFUSAL = (
    b"This server answers only its own pages. To reach it under another name, as through a proxy, "
    b"add that origin to PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS."
)
# Or another site could show the UI in a frame, under a button of its own.
_NO_FRAMES = (b"x-frame-options", b"SAMEORIGIN")


class SameOrigin:
    """ASGI middleware for a server on `host`. The origins in `allowed` count as its own."""

    def __init__(self, application: Application, host: str, allowed: Collection[str]) -> None:
        self._application = application
        self._allowed = {each.strip().rstrip("/").lower() for each in allowed} - {"", "*"}
        self._is_private = host in ("127.0.0.1", "localhost", "::1")
        machine = socket.gethostname().lower()
        self._names = {"localhost", host.lower(), machine, machine.partition(".")[0]}
        self._names |= {urlsplit(each).hostname or "" for each in self._allowed}

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        headers = {key: value.decode("latin-1").lower() for key, value in scope.get("headers", ())}

        async def send_unframed(message: Message) -> None:
            if message["type"] == "http.response.start" and not self._allowed:
                message["headers"] = [*message.get("headers", ()), _NO_FRAMES]
            await send(message)

        if self._admits(headers.get(b"host", "localhost"), headers.get(b"origin")):
            await self._application(scope, receive, send_unframed)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": 1008})
        else:
            plain = [(b"content-type", b"text/plain")]
            await send({"type": "http.response.start", "status": 403, "headers": plain})
            await send({"type": "http.response.body", "body": _REFUSAL})

    def _admits(self, host: str, origin: str | None) -> bool:
        if origin is None:  # not a browser, or one that only reads
            return not self._is_private or self._is_ours(host)
        is_same = origin.partition("://")[2] == host
        return origin in self._allowed or (is_same and self._is_ours(host))

    def _is_ours(self, host: str) -> bool:
        """A site can point a name of its own at our address, and so become the same origin."""
        try:
            name = urlsplit(f"//{host}").hostname or ""
            return name in self._names or bool(ipaddress.ip_address(name))
        except ValueError:
            return False
