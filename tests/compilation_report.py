"""A pytest plugin that ends a run with its number of compilations and its dearest tests."""

from collections import Counter, defaultdict

import jax
import pytest

DEAREST = 10


class CompilationReport:
    """Each worker counts what JAX announces, and sends the counts along with a test's reports."""

    def __init__(self):
        self.since_last_report = Counter()
        self.by_test = defaultdict(Counter)
        jax.monitoring.register_event_duration_secs_listener(self.listen)

    def listen(self, event, seconds, **_):
        """A request that the cache answers announces both of these events."""
        if event.endswith("backend_compile_duration"):
            self.since_last_report.update(requests=1, compile_seconds=seconds)
        elif event.endswith("cache_retrieval_time_sec"):
            self.since_last_report.update(cached=1, compile_seconds=-seconds)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self):
        report = yield
        report.compilations = dict(self.since_last_report)
        self.since_last_report.clear()
        return report

    def pytest_runtest_logreport(self, report):
        counts = getattr(report, "compilations", {})  # a worker that crashes sends none
        self.by_test[report.nodeid].update(counts, seconds=report.duration)

    def pytest_terminal_summary(self, terminalreporter):
        total = sum(self.by_test.values(), Counter())
        terminalreporter.section("compilations")
        terminalreporter.line(
            f"{total['requests'] - total['cached']} compilations took "
            f"{total['compile_seconds']:.0f} s of the tests' {total['seconds']:.0f} s, and "
            f"{total['cached']} more came from the cache. Those of notebooks and other processes "
            "are not counted."
        )
        terminalreporter.line("seconds  compilations  test")
        for name in sorted(self.by_test, key=lambda x: -self.by_test[x]["seconds"])[:DEAREST]:
            own = self.by_test[name]
            compiled = own["requests"] - own["cached"]
            terminalreporter.line(f"{own['seconds']:7.1f}  {compiled:12}  {name}")
