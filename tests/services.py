"""Real servers on 127.0.0.1: moto's S3, a Dask scheduler and its workers, each a process with a folder of its own."""

import collections
import contextlib
import http.server
import mimetypes
import os
import re
import socket
import subprocess
import sys
import threading
import time
import urllib.parse
from pathlib import Path
from unittest import mock

import fsspec

# Workers note each animal that they are about to store, and wait there for as long as the file `hold-ANIMAL` exists.
PRELOAD = """
import os, pathlib, time
from dmove.runs import tasks

def write_animal(address, animal, *more, write=tasks.write_animal, folder=pathlib.Path({folder!r})):
    with open(folder / "reached", "a") as log:
        print(animal, os.getpid(), file=log)
    while (folder / f"hold-{{animal}}").exists():
        time.sleep(0.05)
    write(address, animal, *more)

tasks.write_animal = write_animal
"""


DENIAL = b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"
FORBIDDEN = b"HTTP/1.1 403 Forbidden\r\nConnection: close\r\nContent-Length: %d\r\n\r\n" % len(DENIAL)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return found


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Processes:
    def __init__(self, folder, **environment):
        self.folder, self.environment, self.started = Path(folder), environment, []

    def start(self, *arguments, **environment):
        home = self.folder / f"process-{len(self.started)}"
        home.mkdir(parents=True)
        with (home / "log").open("w") as log:
            command = [sys.executable, "-m", *map(str, arguments)]
            process = subprocess.Popen(
                command, cwd=home, env=os.environ | self.environment | environment, stdout=log, stderr=log
            )
        process.log = home / "log"
        self.started.append(process)
        return process

    def close(self):
        for process in self.started:
            process.kill()
            process.wait()


class Cluster(Processes):
    def __init__(self, folder, scheme="tcp", **environment):
        super().__init__(folder, **environment)
        self.scheme = scheme
        self.folder.mkdir(exist_ok=True)
        (self.folder / "preload.py").write_text(PRELOAD.format(folder=str(self.folder)))

    def start_scheduler(self, *options):
        port = free_port()
        self.address = f"{self.scheme}://127.0.0.1:{port}"
        self.scheduler = self.start("dask", "scheduler", "--port", port, *self._loopback(), *options)
        wait_for(lambda: "Scheduler at" in self.scheduler.log.read_text())

    def start_workers(self, count, preload=True, **environment):
        options = [
            "--nthreads",
            1,
            "--no-nanny",
            *self._loopback(),
            *(["--preload", self.folder / "preload.py"] * preload),
        ]
        workers = [self.start("dask", "worker", self.address, *options, **environment) for _ in range(count)]
        wait_for(lambda: all("Registered to" in worker.log.read_text() for worker in workers))
        return workers

    def _loopback(self):
        return [
            "--host",
            "127.0.0.1",
            "--protocol",
            self.scheme,
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
        ]

    def reached(self):
        """Each (animal, worker's process id) that came to be stored."""
        log = self.folder / "reached"
        return (
            [(line.split()[0], int(line.split()[1])) for line in log.read_text().splitlines()] if log.exists() else []
        )

    def hold(self, animal):
        (self.folder / f"hold-{animal}").touch()

    def reset(self):
        for path in [*self.folder.glob("hold-*"), *self.folder.glob("reached")]:
            path.unlink()


class Gateway:
    """Passes connections on to a port, each request after `delay` seconds.

    While `broken`, it drops them or answers 503, by turns. It answers 403 to a request that it `forbids`.
    """

    def __init__(self, target):
        self.target, self.broken, self.refused = target, False, 0
        self.delay, self.forbids, self.requests = 0.0, lambda method, path: False, []
        self.fetched = collections.Counter()  # Bytes of answers, by the path that was asked for.
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port = self._server.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=(self._server.accept()[0],), daemon=True).start()

    def _serve(self, near):
        with near, socket.create_connection(("127.0.0.1", self.target)) as far:
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            asked = [""]
            back = threading.Thread(target=self._copy, args=(far, near, False, asked), daemon=True)
            back.start()
            self._copy(near, far, True, asked)
            back.join()

    def _copy(self, source, sink, is_request, asked):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                if self.broken and is_request:
                    self.refused += 1
                    source.sendall(
                        b"HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\n\r\n" * (self.refused % 2)
                    )
                    break
                if is_request and (line := re.match(rb"([A-Z]+) (/\S*) HTTP/", data)):
                    method, path = line[1].decode(), line[2].decode()
                    asked[0] = path.partition("?")[0]
                    self.requests.append((method, path))
                    if self.forbids(method, path):
                        source.sendall(FORBIDDEN + DENIAL * (method != "HEAD"))
                        break
                    time.sleep(self.delay)
                self.fetched[asked[0]] += 0 if is_request else len(data)
                sink.sendall(data)
        for end in (source, sink):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)


class Website(http.server.ThreadingHTTPServer):
    """Serves a folder. `answer` may give a status in place of a request's file, and `has_ranges` may be turned off."""

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), _Page)
        self.folder, self.url = Path(folder), f"http://127.0.0.1:{self.server_port}"
        self.answer, self.has_ranges, self.asked = lambda request: None, True, []
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def handle_error(self, *request):
        """A client may hang up once it has the headers."""


class _Page(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        site, headers = self.server, {}
        site.asked.append(self.path)
        file = site.folder / urllib.parse.unquote(self.path.partition("?")[0]).lstrip("/")
        status = site.answer(self) or (200 if file.is_file() else 404)
        content = file.read_bytes() if status == 200 else b""
        if status == 200 and site.has_ranges and (span := self.headers["Range"]):
            first, last = span.removeprefix("bytes=").split("-")
            part = range(len(content))[
                slice(int(first), int(last) + 1 if last else None) if first else slice(-int(last), None)
            ]
            headers["Content-Range"] = f"bytes {part.start}-{part.stop - 1}/{len(content)}"
            status, content = 206, content[part.start : part.stop]
        self.send_response(status)
        headers |= {"Content-Length": len(content), "Content-Type": mimetypes.guess_type(file)[0] or "binary/data"}
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *message):
        pass


@contextlib.contextmanager
def s3_server(folder):
    """moto behind a gateway, with one empty bucket. This process and those that it starts use it."""
    servers, port = Processes(folder), free_port()
    with contextlib.closing(servers), contextlib.closing(Gateway(port)) as gateway, mock.patch.dict(os.environ):
        gateway.server = servers.start("moto.server", "-H", "127.0.0.1", "-p", port)
        wait_for(lambda: is_listening(port))
        os.environ.update(AWS_ENDPOINT_URL=f"http://127.0.0.1:{gateway.port}", AWS_EC2_METADATA_DISABLED="true")
        os.environ.update(AWS_ACCESS_KEY_ID="test-key-id", AWS_SECRET_ACCESS_KEY="test-secret-value")
        os.environ.update(AWS_DEFAULT_REGION="us-east-1", AWS_MAX_ATTEMPTS="1")  # So it is dmove that has to retry.
        fsspec.get_filesystem_class("s3").clear_instance_cache()
        fsspec.filesystem("s3").mkdir("bucket")
        yield gateway
