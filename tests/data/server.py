"""A file server on loopback that misbehaves on request."""

import http.server
import threading


class FileServer(http.server.HTTPServer):
    """Serves `body` at any path. `faults` names what goes wrong with each request in turn."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.body = b""
        self.faults = []
        self.starts = []

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        fault = self.server.faults.pop(0) if self.server.faults else None
        start = int(self.headers.get("Range", "bytes=0-")[6:-1])
        self.server.starts.append(start)
        if fault == "hang up":
            return
        if fault == "no ranges":
            start = 0
        body = b"<html>Please log in</html>" if fault == "page" else self.server.body[start:]
        if fault == "503":
            self.send_error(503)
            return
        if fault == "pause":
            threading.Event().wait(0.3)
            return
        if fault == "404" or not body:
            self.send_error(404 if fault else 416)
            return
        self.send_response(206 if start else 200)
        self.send_header("Content-Type", "text/html" if fault == "page" else "application/zip")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if fault == "cut" else body)

    def log_message(self, *_):
        pass
