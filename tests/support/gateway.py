"""A second endpoint in front of the test's object store, which can refuse chosen requests."""

import http.client
import threading
import time
from contextlib import closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from servers import LOOPBACK

DENIED, FAILED = (403, "AccessDenied"), (500, "InternalError")
NO_UPLOAD = (404, "NoSuchUpload")


class Request(NamedTuple):
    start: float
    end: float
    line: str


def longest_chain(requests):
    """The most requests of which each began only after the one before it had been answered."""
    chain = []
    for request in sorted(requests, key=lambda request: request.end):
        if not chain or request.start >= chain[-1].end:
            chain.append(request)
    return chain


class _Server(ThreadingHTTPServer):
    request_queue_size = 256


@contextmanager
def gateway(store, refusal=lambda request: None, answers=None, added=lambda request: (), log=None):
    """Yields storage options. `refusal(request)` returns one of the errors above, or None.

    It may also alter `request.path`. The server's answers are appended to the list `answers`,
    and `added(request)` gives more headers for them. The list `log` gains each `Request`.
    """

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def relay(self):
            self.started = time.monotonic()
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if refused := refusal(self):
                # Like some real servers, it quotes the request's credentials back.
                quoted = self.headers["Authorization"]
                text = f"<Error><Code>{refused[1]}</Code><Message>{quoted}</Message></Error>"
                return self.answer(refused[0], [("Content-Length", len(text))], text.encode())
            with closing(http.client.HTTPConnection(LOOPBACK, store.port)) as upstream:
                headers = {key: value for key, value in self.headers.items() if key != "Expect"}
                upstream.request(self.command, self.path, body, headers)
                reply = upstream.getresponse()
                return self.answer(reply.status, [*reply.getheaders(), *added(self)], reply.read())

        def answer(self, status, headers, body):
            if log is not None:
                log.append(Request(self.started, time.monotonic(), f"{self.command} {self.path}"))
            if answers is not None:
                answers.append(body)
            self.send_response_only(status)
            for name, value in headers:
                if name.lower() not in ("connection", "keep-alive", "transfer-encoding"):
                    self.send_header(name, value)
            self.send_header("Connection", "close")
            with suppress(ConnectionError):  # gcsfs asks twice at once, and drops the slower
                self.end_headers()
                self.wfile.write(b"" if self.command == "HEAD" else body)

        do_GET = do_PUT = do_POST = do_HEAD = do_DELETE = relay

    with _Server((LOOPBACK, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield store.options_at(server.server_port)
        finally:
            server.shutdown()
