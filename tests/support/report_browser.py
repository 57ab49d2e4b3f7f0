"""Headless Chromium, driven over its DevTools pipe, so that no port is opened."""

import base64
import json
import os
import select
import shutil
import subprocess
import tempfile
import time

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
PATIENCE = 60


class Browser:
    def __init__(self, width=1280, height=800):
        self._profile = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self._process = subprocess.Popen(
            # Chromium reads commands on descriptor 3 and answers on 4.
            [
                *("sh", "-c", 'exec "$0" "$@" 3<&0 4>&1 </dev/null >/dev/null', CHROMIUM),
                *("--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage"),
                *("--disable-background-networking", "--disable-component-update"),
                *("--no-first-run", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND"),
                *("--remote-debugging-pipe", f"--user-data-dir={self._profile.name}"),
            ],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        self._unread, self._count, self._session, self.events = bytearray(), 0, {}, []
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")
        self.resize(width, height)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        # Chromium quits when its pipe closes.
        try:
            self._process.communicate(timeout=10)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._profile.cleanup()

    def call(self, method, **params):
        self._count += 1
        request = {"id": self._count, "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(request).encode() + b"\0")
        self._process.stdin.flush()
        while (message := self._receive()).get("id") != self._count:
            self.events.append(message)
        assert "error" not in message, message
        return message["result"]

    def _receive(self):
        while (end := self._unread.find(b"\0")) < 0:
            assert select.select([self._process.stdout], [], [], PATIENCE)[0], "Chromium is silent"
            chunk = os.read(self._process.stdout.fileno(), 1 << 20)
            assert chunk, "Chromium has quit"
            self._unread += chunk
        message = json.loads(self._unread[:end])
        del self._unread[: end + 1]
        return message

    def resize(self, width, height):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)

    def evaluate(self, script):
        answer = self.call(
            "Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def open(self, path):
        """Load a page, and wait until its map is drawn."""
        self.events.clear()
        self.call("Page.navigate", url=path.resolve().as_uri())
        deadline = time.monotonic() + PATIENCE
        while not self.evaluate("document.querySelector('.map.ready, .map > .note') !== null"):
            assert time.monotonic() < deadline and not self.errors(), self.errors()
            time.sleep(0.01)
        self.evaluate("new Promise(r => requestAnimationFrame(() => requestAnimationFrame(r)))")

    def errors(self):
        kinds = ("Runtime.exceptionThrown", "Log.entryAdded", "Page.javascriptDialogOpening")
        return [event for event in self.events if event.get("method") in kinds]

    def requests(self):
        sent = (event for event in self.events if event["method"] == "Network.requestWillBeSent")
        return [event["params"]["request"]["url"] for event in sent]

    def text(self, selector):
        return self.evaluate(f"document.querySelector({json.dumps(selector)}).innerText")

    def _on_plot(self, across, up):
        return self.evaluate(f"""(() => {{
            document.querySelector("canvas").scrollIntoView({{block: "nearest"}});
            const box = document.querySelector("canvas").getBoundingClientRect();
            const {{left, right, top, bottom}} = MARGIN;
            return {{
                x: box.left + left + {across} * (box.width - left - right),
                y: box.top + top + {1 - up} * (box.height - top - bottom),
            }};
        }})()""")

    def point(self, across, up):
        """Move the mouse to parts of the map's width and height, and return the details shown."""
        self.call("Input.dispatchMouseEvent", type="mouseMoved", **self._on_plot(across, up))
        return dict(
            self.evaluate("""[...document.querySelectorAll(".tooltip:not([hidden]) dt")]
                .map(name => [name.textContent, name.nextSibling.textContent])""")
        )

    def drag(self, start, end):
        for kind, spot in (("mousePressed", start), ("mouseMoved", end), ("mouseReleased", end)):
            where = self._on_plot(*spot)
            self.call("Input.dispatchMouseEvent", type=kind, button="left", clickCount=1, **where)

    def colour(self, across, up):
        """The map's colour at parts of its width and height."""
        spot = self._on_plot(across, up)
        pixel = self.evaluate(f"""(() => {{
            const canvas = document.querySelector("canvas"), box = canvas.getBoundingClientRect();
            const x = {spot["x"]} - box.left, y = {spot["y"]} - box.top;
            return [...canvas.getContext("2d").getImageData(x, y, 1, 1).data];
        }})()""")
        return "#" + bytes(pixel[:3]).hex()

    def choose(self, label, value):
        """Set the map's control whose label starts with `label`."""
        self.evaluate(f"""(() => {{
            const input = [...document.querySelectorAll(".controls label")]
                .find(row => row.firstChild.textContent.startsWith({json.dumps(label)})).lastChild;
            input.value = {json.dumps(value)};
            for (const kind of ["input", "change"]) input.dispatchEvent(new Event(kind));
        }})()""")

    def screenshot(self):
        return base64.b64decode(self.call("Page.captureScreenshot")["data"])

    def pdf(self):
        return base64.b64decode(self.call("Page.printToPDF")["data"])
