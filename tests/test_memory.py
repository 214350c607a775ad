"""The memory guard knows the limits that a job runs under."""

import subprocess
import sys

import pytest

from stochbilin import _machine

from .data import ROOT

LIMITED = """
import resource
import stochbilin as sb
from stochbilin._machine import memory

for kind, field in [(resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")]:
    [mapped] = [int(s.split()[1]) * 1024 for s in open("/proc/self/status") if field in s]
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (mapped + 2**28, before[1]))
    assert 2**28 - 2**24 < memory() <= 2**28 + 2**24
    try:
        sb.models.stochastic_heat(1500)
    except sb.StochbilinError as error:
        print(error)
    resource.setrlimit(kind, before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_ulimit_counts_what_is_mapped():
    done = subprocess.run([sys.executable, "-c", LIMITED], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout.count("GiB of memory that ulimit leaves this process. Lower k.") == 2, done


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/\n", {"memory.max": 4096}),
        ("0::/job/step\n", {"job/memory.max": 4096, "job/step/memory.max": "max"}),
        ("5:cpu:/other\n4:memory:/job\n0::/\n", {"memory/job/memory.limit_in_bytes": 4096}),
        ("4:cpu,memory:/docker/outside\n", {"memory/memory.limit_in_bytes": 4096}),
        ("5:cpu:/other\n0::/job\n", {"other/memory.max": 1, "job/memory.max": 4096}),
        ("", {"memory.max": 4096, "memory/memory.limit_in_bytes": 2**63 - 4096}),
    ],
)
def test_control_groups(tmp_path, monkeypatch, groups, files):
    for name, text in (files | {"cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(_machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(_machine, "_CGROUPS", tmp_path)
    assert _machine.memory() == 4096
    assert _machine.memory_in_words().startswith("this machine's")


def test_windows_has_none_of_these(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.delattr("os.sysconf", raising=False)
    monkeypatch.setattr(_machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(_machine, "_CGROUPS", tmp_path)
    assert _machine.memory() == 16 * _machine.GIB
