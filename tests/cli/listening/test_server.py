"""The command and the guards. Every request goes to the test's own server on 127.0.0.1."""

import http.client
import json
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import pytest
import uvicorn

from jaxhear.cli.listening.server import MAX_RECORDING_BYTES

JSON = {"Content-Type": "application/json"}
FILE = {"Content-Type": "application/octet-stream"}


@pytest.fixture
def send(serve, sit):
    port = urlsplit(serve(sit())).port

    def send(path, body=None, headers=JSON):
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=120)
        body = json.dumps(body) if isinstance(body, dict) else body
        headers = {name: value.format(port=port) for name, value in headers.items()}
        connection.request("GET" if body is None else "POST", path, body, headers)
        response = connection.getresponse()
        response.text = response.read().decode(errors="replace")
        connection.close()
        return response

    return send


def played_question(send):
    question = json.loads(send("/api/state", {"step": "left"}).text)["question"]
    asked = {"step": "left", "question": question}
    assert send("/api/sound", asked | {"name": "tone"}).status == 200
    return asked


def test_other_hosts_and_other_pages_are_refused(send, rows):
    answer = played_question(send) | {"answer": "no"}
    for foreign in [
        {"Host": "example.invalid:{port}"},
        {"Host": "example.invalid:{port}", "Origin": "http://example.invalid:{port}"},
        {"Host": "127.0.0.1"},
        {"Origin": "http://example.invalid"},
        {"Origin": "http://127.0.0.1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
    ]:
        assert send("/", headers=foreign).status == 403
        assert send("/api/answer", answer, JSON | foreign).status == 403
    assert send("/api/answer", answer, {"Content-Type": "text/plain"}).status == 415
    assert send("/api/answer").status == 405
    assert rows("tones") == []
    own = {"Host": "localhost:{port}", "Origin": "http://localhost:{port}"}
    assert send("/api/answer", answer, JSON | own | {"Sec-Fetch-Site": "same-origin"}).status == 200


def test_only_the_page_is_served_and_it_may_load_nothing_else(send):
    policy = send("/").headers["Content-Security-Policy"]
    rules = {name: sources for name, *sources in map(str.split, policy.split(";"))}
    assert rules["default-src"] == rules["frame-ancestors"] == ["'none'"]
    assert {source for sources in rules.values() for source in sources} == {"'none'", "'self'"}
    for path in ("/../server.py", "/tones.csv", "/model.json"):
        assert send(path).status == 404


def test_large_and_malformed_requests_get_a_reason(send, rows):
    assert send("/api/state", b" " * 2000).status == 413
    assert send("/api/state", iter([b" " * 2000])).status == 413  # in chunks, with no length
    promised = {"Content-Length": str(MAX_RECORDING_BYTES + 1)}
    assert send("/api/recording", b"", FILE | promised).status == 413
    asked = played_question(send)
    for path, body, reason in [
        ("state", b"[" * 999, "JSON object"),
        ("state", b"\xff", "JSON object"),
        ("state", {"step": 1}, "JSON object"),
        ("state", {"step": "middle"}, "step must be"),
        ("sound", asked | {"name": "A"}, "no sound 'A'"),
        ("answer", asked | {"answer": "A"}, "yes or no"),
        ("skip", {"step": "result"}, "right, left or tune"),
        ("undo", {"step": "left"}, "JSON object"),
    ]:
        response = send(f"/api/{path}", body)
        assert (response.status, reason in response.text) == (400, True)
    response = send("/api/recording?name=notes.txt", b"not audio", FILE)
    assert response.status == 400
    assert json.loads(response.text)["error"].startswith("notes.txt is not audio")
    assert send("/download/model.json").status == 409
    assert rows("tones") == []


def test_one_of_several_requests_at_once_is_counted(send, rows):
    answer = played_question(send) | {"answer": "no"}
    with ThreadPoolExecutor() as pool:
        statuses = pool.map(lambda _: send("/api/answer", answer).status, range(4))
    assert sorted(statuses) == [200, 409, 409, 409]
    assert len(rows("tones")) == 1


def test_the_command_avoids_a_busy_port_and_opens_no_browser(cli, folder, monkeypatch):
    bound, opened = [], []

    def run(self, sockets):
        bound.extend(each.getsockname() for each in sockets)
        raise KeyboardInterrupt

    monkeypatch.setattr(uvicorn.Server, "run", run)
    monkeypatch.setattr("webbrowser.open", opened.append)
    with socket.create_server(("127.0.0.1", 0)) as busy:
        taken = busy.getsockname()[1]
        result = cli("listen", "--out", folder, "--port", taken)
    ((host, port),) = bound
    assert (result.status, host, opened) == (0, "127.0.0.1", [])
    assert port != taken
    assert f"http://127.0.0.1:{port}/" in result.out
    assert "levels are relative" in result.err
    calibrated = "listen", "--out", folder, "--port", 0, "--calibration", 105
    assert "15 dB of loss at 4 kHz" in cli(*calibrated).err
    assert cli(*calibrated, "--headphones", "hda200").err == ""


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--ceiling", "130"], "--ceiling must be from 60 to 110"),
        (["--calibration", "nan"], "--calibration must be from 60 to 140"),
        (["--headphones", "hd600"], "--headphones takes hda200, tdh"),
        (["missing.wav"], "missing.wav does not exist"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(cli, folder, arguments, message):
    result = cli("listen", "--out", folder, "--port", 0, *arguments)
    assert (result.status, message in result.err, folder.exists()) == (1, True, False)


def test_the_missing_extra_is_named(cli, folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    result = cli("listen", "--out", folder, "--port", 0)
    assert (result.status, "jaxhear[listen]" in result.err) == (1, True)
