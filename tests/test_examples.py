"""Every estimator's docstring has an example, and every public example runs as it is shown."""

import doctest
import warnings

import pytest

import fastprox as fp

ITEMS = {name: getattr(fp, name) for name in fp.__all__}


@pytest.mark.parametrize(
    "name", [name for name, item in ITEMS.items() if hasattr(item, "fit") or ">>>" in item.__doc__]
)
def test_the_example_runs(name):
    section = ITEMS[name].__doc__.partition("Examples\n")[2]
    scope = dict(getattr(ITEMS[name], "__globals__", {}))  # an estimator's imports its own
    example, report = doctest.DocTestParser().get_doctest(section, scope, name, None, 0), []
    assert any(name in line.source for line in example.examples), f"{name} has no example of itself"
    with warnings.catch_warnings(action="error", category=UserWarning):
        failed, _ = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert not failed, "".join(report)
