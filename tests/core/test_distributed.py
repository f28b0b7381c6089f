import json
import re
import socket
import subprocess
import sys

import numpy as np
import pytest

from tests.core import on_many_devices

pytestmark = pytest.mark.slow


def test_two_processes_of_two_devices_give_the_result_of_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, on_many_devices.__file__, str(port)]
    hosts = [
        subprocess.Popen([*command, index], stdout=subprocess.PIPE, text=True) for index in "01"
    ]
    try:
        expected = on_many_devices.results()
        reports = [
            json.loads(re.search("{.*}", host.communicate(timeout=240)[0])[0]) for host in hosts
        ]
    finally:
        for host in hosts:
            host.kill()
    for report in reports:
        assert report["devices"] == 4
        np.testing.assert_allclose(report["results"], expected, rtol=1e-4)
