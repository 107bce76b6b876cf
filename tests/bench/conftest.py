import json
import subprocess
import sys

import pytest

import zoro


@pytest.fixture
def bench(tmp_path):
    """Runs a command, and gives its tables and the number of figures that it drew."""

    def run(*arguments):
        command = [sys.executable, "-m", "zoro.bench", *map(str, arguments), "--json"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        report = json.loads(done.stdout)
        assert report["format_version"] == 1
        assert report["environment"]["kernel"] == zoro.kernels()[0]
        for figure in report["figures"]:
            assert (tmp_path / figure).read_bytes().startswith(b"\x89PNG")
        return report["results"], len(report["figures"])

    return run
