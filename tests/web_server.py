"""A web server on loopback, for the files of a folder, that misbehaves on request."""

import re
import socket
import struct
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        site = self.server
        site.requests.append(self.path)
        fault, path = site.fault(self), Path(site.folder, self.path.lstrip("/"))
        if fault == "reset":
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.connection.close()
            return
        if isinstance(fault, int) or not path.is_file():
            self.send_error(fault if isinstance(fault, int) else 404)
            return
        content = path.read_bytes()
        asked = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        if asked and site.ranges != "ignored":
            start = int(asked[1]) + (site.ranges == "shifted")
            stop = min(int(asked[2] or len(content)) + 1, len(content))
            stop = min(stop, start + 8000) if site.ranges == "capped" else stop
            self.send_response(206)
            self.send_header("Content-Range", f"bytes {start}-{stop - 1}/{len(content)}")
            content = content[start:stop]
        else:
            self.send_response(200)
        if site.tells_size:
            self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        if self.command == "GET":
            with suppress(ConnectionError):
                self.wfile.write(content[: len(content) // 2] if fault == "cut" else content)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@contextmanager
def serving(folder):
    """``fault`` gives, for a request, a status, "reset", "cut" or None."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as site:
        site.folder, site.requests, site.fault = folder, [], lambda request: None
        site.ranges, site.tells_size = "kept", True
        site.url = f"http://127.0.0.1:{site.server_port}"
        site.handle_error = lambda *_: None
        threading.Thread(target=site.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield site
        finally:
            site.shutdown()
