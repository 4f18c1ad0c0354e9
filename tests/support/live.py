"""`weakspot serve` as a process on loopback, and a client that fills in its forms without a browser."""

import http.client
import json
import re
from dataclasses import dataclass
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import parse_qs, quote, urlsplit

from urllib3 import encode_multipart_formdata

import weakspot
from orchestrator.planning.planner import Planner
from orchestrator.store.disk import DiskJournal
from orchestrator.store.folder import Folder
from orchestrator.views.live.server import cookie_name

TRACK = """
name = "track"
[requirements.apart]
metric = "margin"
below = 0.0
[requirements.smooth]
metric = "jerk"
above = 5.0
[space]
speed = { low = 5.0, high = 30.0, step = 0.5, unit = "m/s" }
cars = { low = 0, high = 6, integer = true }
road = { choices = ["dry", "wet"] }
[target]
manual = true
runs = 6
[search]
strategy = "random"
initial = 3
batch = 3
"""
WITH_FORMULA = TRACK.replace('metric = "margin"\nbelow = 0.0', 'holds = "always(gap > 2)"')


def track(text=TRACK, folder="runs/c", **overrides):
    Path("c.toml").write_text(text)
    return weakspot.create(
        "c.toml", folder, overrides={k.replace("__", "."): v for k, v in overrides.items()}
    )


def planned(folder, count):
    """The folder, with runs that are pending and on no sheet, as a driver leaves them."""
    Planner(opened := Folder.open(Path(folder))).add_round(count)
    return opened


def recorded(name, folder="runs/c"):
    """The ledger's events of this name, each with its record's `by`."""
    records = DiskJournal(Path(folder, "ledger.jsonl")).read_new()
    return [e | {"by": record["by"]} for record in records for e in record["events"] if e["event"] == name]


@dataclass
class Reply:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def text(self):
        return self.body.decode()

    @property
    def hidden(self):
        """The hidden fields of the page's forms."""
        found, parser = {}, HTMLParser()

        def note(tag, attributes):
            if (fields := dict(attributes)).get("type") == "hidden":
                found[fields["name"]] = fields["value"]

        parser.handle_starttag = note
        parser.feed(self.text)
        return found


class Served:
    def __init__(self, project, *arguments, port=0):
        self._project, self._arguments, self.tls = project, arguments, None
        self._start(port)

    def _start(self, port):
        (scratch := self._project.path / "tmp").mkdir(exist_ok=True)  # a killed server can't tidy up
        self.process = self._project.start(
            "serve", *self._arguments, "--port", port, isolated=False, TMPDIR=str(scratch)
        )
        self.process.until(lambda: "Ctrl-C" in self.process.said)
        self.address = self.process.said.splitlines()[0]
        parts = urlsplit(self.address)
        self.origin, self.port = f"{parts.scheme}://{parts.netloc}", parts.port
        self.token = parse_qs(parts.query)["token"][0]
        self.cookie = cookie_name(self.port)

    def kill(self):
        self.process.popen.kill()
        self.process.popen.wait()

    def start_again(self):
        self._start(self.port)

    def request(self, path, body=None, **headers):
        """With the cookie, and as from the page itself. A header that is None is left out."""
        usual = {
            "Cookie": f"{self.cookie}={self.token}",
            "Origin": None if body is None else self.origin,
        }
        headers = usual | {name.replace("_", "-"): value for name, value in headers.items()}
        if self.tls:
            connection = http.client.HTTPSConnection("127.0.0.1", self.port, timeout=60, context=self.tls)
        else:
            connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)
        try:
            given = {name: value for name, value in headers.items() if value is not None}
            connection.request("GET" if body is None else "POST", path, body, given)
            response = connection.getresponse()
            return Reply(response.status, response.headers, response.read())
        finally:
            connection.close()

    def post(self, fields, campaign="c", **headers):
        pairs = [
            (quote(name), one) for name, v in fields.items() for one in (v if isinstance(v, list) else [v])
        ]
        body, kind = encode_multipart_formdata(pairs)
        return self.request(f"/c/{campaign}/enter", body, Content_Type=kind, **headers)

    def form(self, run_id, page="rig?run=", campaign="c"):
        """Loads a run's page now, and returns a function that presses one of its buttons later."""
        hidden = self.request(f"/c/{campaign}/{page}{run_id}").hidden
        assert hidden["id"] == run_id

        def press(action, fields=None, operator="day shift", campaign=campaign, **more):
            reply = self.post(
                {**hidden, "do": action, "operator": operator, **(fields or {}), **more}, campaign
            )
            assert reply.status == 200, reply.text
            return json.loads(reply.text)

        return press

    def listed(self, query):
        return re.findall(r'<tr><td><a href="runs/(\w+)"', self.request(f"/c/c/runs?{query}").text)
