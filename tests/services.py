"""Real servers on 127.0.0.1: moto's S3, a website, and a Dask scheduler and its workers."""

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
UNAVAILABLE = b"HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\n\r\n"


def free_port():
    """Return a port on 127.0.0.1 that nothing is using."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_for(condition, seconds=90):
    """Return the value of `condition` as soon as it is true."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return value


def is_listening(port):
    """Return whether a server takes connections at this port of 127.0.0.1."""
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Processes:
    """Python modules that run as processes, each in a folder of its own."""

    def __init__(self, folder, **environment):
        self.folder = Path(folder)
        self.environment = environment
        self.started = []

    def start(self, *arguments, **environment):
        """Run `python -m` with these arguments, and return the process. Its `log` is the path of its output."""
        home = self.folder / f"process-{len(self.started)}"
        home.mkdir(parents=True)
        command = [sys.executable, "-m", *map(str, arguments)]
        variables = os.environ | self.environment | environment
        with (home / "log").open("w") as log:
            process = subprocess.Popen(command, cwd=home, env=variables, stdout=log, stderr=log)
        process.log = home / "log"
        self.started.append(process)
        return process

    def close(self):
        """End all the processes that were started."""
        for process in self.started:
            process.kill()
            process.wait()


class Cluster(Processes):
    """A Dask scheduler and its workers, which can be held up just before they store an animal."""

    def __init__(self, folder, scheme="tcp", **environment):
        super().__init__(folder, **environment)
        self.scheme = scheme
        self.folder.mkdir(exist_ok=True)
        (self.folder / "preload.py").write_text(PRELOAD.format(folder=str(self.folder)))

    def start_scheduler(self, *options):
        """Start the scheduler, and wait until it is up at `address`."""
        port = free_port()
        self.address = f"{self.scheme}://127.0.0.1:{port}"
        self.scheduler = self.start("dask", "scheduler", "--port", port, *self._loopback_options(), *options)
        wait_for(lambda: "Scheduler at" in self.scheduler.log.read_text())

    def start_workers(self, count, preload=True, **environment):
        """Start workers of one thread each, and return them once they have joined."""
        options = ["--nthreads", 1, "--no-nanny", *self._loopback_options()]
        if preload:
            options += ["--preload", self.folder / "preload.py"]
        workers = [self.start("dask", "worker", self.address, *options, **environment) for _ in range(count)]
        wait_for(lambda: all("Registered to" in worker.log.read_text() for worker in workers))
        return workers

    def _loopback_options(self):
        no_dashboard = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        return ["--host", "127.0.0.1", "--protocol", self.scheme, *no_dashboard]

    def reached(self):
        """Return each animal that came to be stored, with the process id of its worker."""
        log = self.folder / "reached"
        if not log.exists():
            return []
        rows = [line.split() for line in log.read_text().splitlines()]
        return [(animal, int(pid)) for animal, pid in rows]

    def hold(self, animal):
        """Make a worker wait before it stores this animal, until `reset`."""
        (self.folder / f"hold-{animal}").touch()

    def reset(self):
        """Let all held animals go, and forget which were reached."""
        for path in [*self.folder.glob("hold-*"), *self.folder.glob("reached")]:
            path.unlink()


class Gateway:
    """A proxy that passes connections on to the port `target`.

    Attributes:
        delay: The seconds for which each request is held up.
        broken: While this is true, requests are answered with 503 or dropped, by turns.
        refused: How many requests came while it was broken.
        forbids: A function of a request's method and path, which says whether to answer 403.
        requests: The method and path of each request.
        fetched: The bytes of the answers, by the path that was asked for.
    """

    def __init__(self, target):
        self.target = target
        self.delay = 0.0
        self.broken = False
        self.refused = 0
        self.forbids = lambda method, path: False
        self.requests = []
        self.fetched = collections.Counter()
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port = self._server.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        """Stop taking connections."""
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._server.accept()
                threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client):
        with client, socket.create_connection(("127.0.0.1", self.target)) as server:
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            paths = [""]  # Those asked for on this connection. An answer belongs to the last.
            answering = threading.Thread(target=self._pass_answers, args=(client, server, paths), daemon=True)
            answering.start()
            self._pass_requests(client, server, paths)
            answering.join()

    def _pass_requests(self, client, server, paths):
        with _hanging_up(client, server):
            while data := client.recv(1 << 16):
                if self.broken:
                    self.refused += 1
                    if self.refused % 2:
                        client.sendall(UNAVAILABLE)
                    return
                request_line = re.match(rb"([A-Z]+) (/\S*) HTTP/", data)
                if request_line:
                    method = request_line[1].decode()
                    path = request_line[2].decode()
                    paths.append(path.partition("?")[0])
                    self.requests.append((method, path))
                    if self.forbids(method, path):
                        client.sendall(FORBIDDEN if method == "HEAD" else FORBIDDEN + DENIAL)
                        return
                    time.sleep(self.delay)
                server.sendall(data)

    def _pass_answers(self, client, server, paths):
        with _hanging_up(client, server):
            while data := server.recv(1 << 16):
                self.fetched[paths[-1]] += len(data)
                client.sendall(data)


@contextlib.contextmanager
def _hanging_up(*ends):
    """Shut all the sockets when the block ends, or when one of them fails."""
    with contextlib.suppress(OSError):
        yield
    for end in ends:
        with contextlib.suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)


class Website(http.server.ThreadingHTTPServer):
    """A server of the files in a folder.

    Attributes:
        answer: A function of a request, which may give a status in place of its file.
        has_ranges: Whether a request for a range of bytes is heeded.
        asked: The path of each request.
    """

    def __init__(self, folder):
        super().__init__(("127.0.0.1", 0), _Page)
        self.folder = Path(folder)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.answer = lambda request: None
        self.has_ranges = True
        self.asked = []
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def handle_error(self, *request):
        """Do nothing, since a client may hang up once it has the headers."""


class _Page(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        """Answer with a file, a part of one, or the status that the site wants."""
        site = self.server
        site.asked.append(self.path)
        file = site.folder / urllib.parse.unquote(self.path.partition("?")[0]).lstrip("/")
        status = site.answer(self) or (200 if file.is_file() else 404)
        content = file.read_bytes() if status == 200 else b""
        headers = {}
        if status == 200 and site.has_ranges and self.headers["Range"]:
            part = _byte_range(self.headers["Range"], len(content))
            headers["Content-Range"] = f"bytes {part.start}-{part.stop - 1}/{len(content)}"
            status = 206
            content = content[part.start : part.stop]
        headers["Content-Length"] = len(content)
        headers["Content-Type"] = mimetypes.guess_type(file)[0] or "binary/data"
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *message):
        """Keep quiet."""


def _byte_range(header, size):
    """Return the range that a header such as "bytes=0-63", "bytes=64-" or "bytes=-64" asks for."""
    first, last = header.removeprefix("bytes=").split("-")
    if not first:
        return range(size)[-int(last) :]
    if not last:
        return range(size)[int(first) :]
    return range(size)[int(first) : int(last) + 1]


@contextlib.contextmanager
def s3_server(folder):
    """Yield a gateway in front of moto, which has one empty bucket. This process and those that it starts use it."""
    servers = Processes(folder)
    port = free_port()
    with contextlib.closing(servers), contextlib.closing(Gateway(port)) as gateway, mock.patch.dict(os.environ):
        gateway.server = servers.start("moto.server", "-H", "127.0.0.1", "-p", port)
        wait_for(lambda: is_listening(port))
        os.environ.update(
            AWS_ENDPOINT_URL=f"http://127.0.0.1:{gateway.port}",
            AWS_EC2_METADATA_DISABLED="true",
            AWS_ACCESS_KEY_ID="test-key-id",
            AWS_SECRET_ACCESS_KEY="test-secret-value",
            AWS_DEFAULT_REGION="us-east-1",
            AWS_MAX_ATTEMPTS="1",  # So it is dmove that has to retry.
        )
        fsspec.get_filesystem_class("s3").clear_instance_cache()
        fsspec.filesystem("s3").mkdir("bucket")
        yield gateway
