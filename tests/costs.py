"""With `--durations`, this plugin tells where the time of a run goes: by file and by program."""

import collections
import re
import resource

import jax
import pytest

_KEPT = re.compile(r"jit\((\w+)_[0-9a-f]{8}\)")  # A program of jaxpend's has its key in its name.
_compiled = []  # By this process since the last report, as (name, seconds).
_files = collections.defaultdict(collections.Counter)
_programs = collections.defaultdict(list)
_peaks = [0]  # Of the workers' memory, in kB on Linux.


def _listen(event, duration, fun_name="", **_):
    if event.endswith("backend_compile_duration"):
        _compiled.append((fun_name, duration))


jax.monitoring.register_event_duration_secs_listener(_listen)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    report.compiled, _compiled[:] = list(_compiled), []
    report.peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return report


def pytest_runtest_logreport(report):
    compiled = getattr(report, "compiled", [])
    seconds = sum(duration for _, duration in compiled)
    _files[report.fspath].update(total=report.duration, count=len(compiled), compiling=seconds)
    _peaks.append(getattr(report, "peak", 0))
    for name, duration in compiled:
        _programs[name].append(duration)


def pytest_terminal_summary(terminalreporter, config):
    if config.option.durations is None:
        return
    write = terminalreporter.write_line
    terminalreporter.section("seconds, compilations, and seconds in XLA")
    for path, cost in sorted(_files.items(), key=lambda item: -item[1]["total"]):
        write(f"{cost['total']:7.1f} {cost['count']:5} {cost['compiling']:7.1f}  {path}")
    kinds, again = collections.defaultdict(list), 0.0
    for name, durations in _programs.items():
        kept = _KEPT.fullmatch(name)
        kinds[kept[1] if kept else "(the tests' own, and single operations)"] += durations
        again += sum(durations[1:]) * bool(kept)
    for name, durations in sorted(kinds.items(), key=lambda item: -sum(item[1]))[:12]:
        write(f"{'':7} {len(durations):5} {sum(durations):7.1f}  {name}")
    write(f"{again:.0f} s went into programs that another worker compiled too.")
    write(f"A worker took up to {max(_peaks) / 2**20:.1f} GB.")
