"""Runs the example in the docstring of a public name, and exits with the number of its failures."""

import doctest
import sys

import marl_rail

name, python = sys.argv[1:]
names = {"marl_rail": marl_rail, "__name__": "__main__", "PYTHON_WITH_MARL_RAIL": python}
example = doctest.DocTestParser().get_doctest(getattr(marl_rail, name).__doc__, names, name, None, None)
assert example.examples, f"{name} has no example"
sys.exit(doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed)
