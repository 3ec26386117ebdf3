"""Every public class has an example, which runs after the reference's own set-up."""

import doctest
import inspect
from pathlib import Path

import pytest

import dolfinx_enkf as da

PUBLIC = [getattr(module, name) for module in (da, da.priors) for name in module.__all__]
CLASSES = [one for one in PUBLIC if inspect.isclass(one) and not issubclass(one, Exception)]


def run(text, name, names):
    examples = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    assert examples.examples
    doctest.DebugRunner().run(examples, clear_globs=False)
    return examples.globs


@pytest.fixture(scope="module")
def names():
    index = Path(__file__).parents[1] / "docs" / "api" / "index.rst"
    return run(index.read_text(encoding="utf-8"), "index", {})


@pytest.mark.parametrize("kind", CLASSES, ids=lambda kind: kind.__name__)
def test_the_example_runs(kind, names):
    run(inspect.cleandoc(kind.__doc__), kind.__name__, names)
