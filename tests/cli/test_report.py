"""The HTML report, and the figures as Python calls."""

import json
import os
import subprocess
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from kriglet import GaussianModelTree, export, figures, load, report

HOSTILE = ["<script>console.error(1)</script>", '"><img src="missing.png">', "$=1+1 \\x{$"]
MAP = ["mean", "uncertainty", "regions", "errors", "calibration", "sensors"]


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    random, folder = np.random.default_rng(0), tmp_path_factory.mktemp("report")
    X = pd.DataFrame(random.random((150, 2)), columns=HOSTILE[:2])
    y = pd.Series(np.abs(X.sum(axis=1) - 1) + random.normal(0, 0.1, 150), name=HOSTILE[2])
    exported = export(GaussianModelTree(leaf_size=40).fit(X, y), folder / "<b>", flash="8K")
    result = report(exported.path, folder / "report.html", device="host")
    assert result["figures"] == [*MAP[:3], "importance", *MAP[3:], "budget", "device"]
    assert result["passed"]
    return folder / "report.html"


@contextmanager
def browser(profile):
    """Headless Chromium, driven over its debugging pipe. Yields `send`, and the events seen."""
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync"
    flags += " --disable-background-networking --disable-component-update --remote-debugging-pipe"
    flags += " --no-sandbox" * (os.geteuid() == 0)
    shell = f'exec chromium {flags} --user-data-dir="$0" 3<&0 4>&1 >/dev/null 2>&1'
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(["timeout", "120", "sh", "-c", shell, profile], **pipes) as process:
        events = []

        def send(method, until=None, session=None, **params):
            message = {"id": len(events) + 1, "method": method, "params": params}
            message |= {"sessionId": session} if session else {}
            process.stdin.write(json.dumps(message).encode() + b"\0")
            process.stdin.flush()
            while True:
                text = b"".join(iter(lambda: process.stdout.read(1) or b"\0", b"\0"))
                events.append(event := json.loads(text))
                if event.get("method") == until if until else event.get("id") == message["id"]:
                    return event.get("result")

        try:
            yield send, events
        finally:
            process.terminate()


def test_in_chromium_there_is_no_error_request_markup_or_overflow(page, tmp_path, need):
    need("chromium")
    with browser(tmp_path) as (send, events):
        target = send("Target.createTarget", url="about:blank")["targetId"]
        tab = {"session": send("Target.attachToTarget", targetId=target, flatten=True)["sessionId"]}
        for domain in ("Page", "Network", "Log", "Runtime"):
            send(f"{domain}.enable", **tab)

        def ask(expression):
            return send("Runtime.evaluate", expression=expression, **tab)["result"]["value"]

        for width in (1400, 360):
            screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 500}
            send("Emulation.setDeviceMetricsOverride", **screen, **tab)
            send("Page.navigate", until="Page.loadEventFired", url=page.as_uri(), **tab)
            assert ask("document.documentElement.scrollWidth") <= width
            assert ask("[...document.images].map(i => i.naturalWidth > 0).join()") == ",".join(
                ["true"] * 9
            )
            assert ask("document.querySelectorAll('script, b').length") == 0
            assert all(name in ask("document.body.innerText") for name in HOSTILE)

    complaints = ("Log.entryAdded", "Runtime.consoleAPICalled", "Runtime.exceptionThrown")
    assert [event for event in events if event.get("method") in complaints] == []
    sent = [e["params"] for e in events if e.get("method") == "Network.requestWillBeSent"]
    urls = {request["request"]["url"] for request in sent}
    assert {url for url in urls if not url.startswith("data:")} == {page.as_uri()}


def test_the_page_says_that_the_device_is_no_board(page):
    assert "Verified on the host device (not a board)" in page.read_text()


def test_the_map_shows_the_models_prediction_in_its_place():
    random = np.random.default_rng(0)
    north, east = random.uniform(-17, -16, 80), random.uniform(179.5, 180.5, 80)
    X = pd.DataFrame({"lat": north, "lon": (east + 180) % 360 - 180})
    model = GaussianModelTree(latitude="lat", longitude="lon").fit(X, east + 3 * north)
    figure = figures(model)["mean"]
    assert isinstance(figure, Figure)
    image = figure.axes[0].images[0]
    (left, right, bottom, top), values = image.get_extent(), image.get_array()
    row, column = len(values) // 3, values.shape[1] * 3 // 4
    x, y = left + (right - left) * 0.75, bottom + (top - bottom) / 3
    assert right - left < 1.2 and values[row, column] == pytest.approx(x + 3 * y, abs=0.03)


@pytest.mark.parametrize("decades", [2, 9])
def test_a_logarithmic_colour_bar_has_plain_numbers(decades):
    X = pd.DataFrame(np.random.default_rng(0).random((30, 2)), columns=["x", "y"])
    model = GaussianModelTree(log=True, kernel="matern32").fit(X, 10 ** (decades * X["x"]))
    (figure := figures(model)["mean"]).draw_without_rendering()
    bar = figure.axes[-1]
    labels = [label.get_text() for label in bar.get_yticklabels(which="both")]
    assert bar.get_yscale() == "log" and "100" in labels and "$" not in "".join(labels)


@pytest.mark.parametrize(
    ("rows", "inputs", "names"),
    [
        (30, 1, ["mean", "errors", "calibration"]),
        (30, 4, ["mean", "importance", "agreement", "errors", "calibration"]),
        (1, 2, [*MAP[:2], "importance"]),
    ],
)
def test_any_number_of_inputs_and_one_row_can_be_drawn(rows, inputs, names):
    X = np.random.default_rng(0).random((rows, inputs))
    assert list(figures(GaussianModelTree().fit(X, X.sum(axis=1)))) == names


def test_a_model_that_no_node_can_hold_still_gets_a_report(cli, tmp_path):
    X = np.random.default_rng(0).random((8, 25))
    GaussianModelTree().fit(X, X[:, 0]).save(tmp_path / "wide.kriglet")
    result = cli("report", tmp_path / "wide.kriglet", "-o", tmp_path / "r.html", "--json").json
    assert result["device"] is None
    assert "a device takes at most 24 inputs" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize("kind", ["spacetime", "counts", "flows", "track", "potential"])
def test_every_family_adds_its_own_figures(frozen, tmp_path, kind):
    result = report(load(frozen / f"{kind}.kriglet"), tmp_path / "r.html", node=False)
    assert len(result["figures"]) == (tmp_path / "r.html").read_text().count("<img") > 0
