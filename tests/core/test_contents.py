"""Hashes of users' code: they change with whatever could change a value, and with nothing else."""

import textwrap

import pytest

from jaxde.core import contents
from tests.helpers import python

SOURCE = """
    import functools, logging, jax, numpy as np
    from scipy.optimize import NonlinearConstraint
    log, TABLE, WORDS = logging.getLogger("a"), np.arange(2000.0), {"b", "a", "c"}
    def helper(x, power=2):
        return x**power + TABLE[1000]
    class Model:
        rate = 0.5
        def __init__(self):
            self.size, self.me = 3, self
        @property
        def area(self):
            return self.size * 7
    def make(shift):
        inner = jax.jit(functools.partial(helper, power=4))
        return lambda x: inner(x) + model.area + shift + len(WORDS) + ("a" in {"a", "z"}) or log
    model = Model()
    thing = NonlinearConstraint(make(1.5), 0, 9)
"""


def digest(source):
    exec(textwrap.dedent(source), names := {"__name__": "__main__"})
    return contents.digest(names["thing"])


@pytest.mark.parametrize(
    "edit",
    [
        "2000.0>2001.0",
        "**p>*p",
        "r=2>r=3",
        "0.5>0.6",
        "= 3>= 4",
        "* 7>* 8",
        "r=4>r=5",
        "1.5>2.5",
        ", 9>, 8",
        '"c">"d"',
    ],
)
def test_every_edit_shows(edit):
    assert digest(SOURCE.replace(*edit.split(">"))) != digest(SOURCE)


def test_lines_comments_and_the_process_do_not():
    moved = SOURCE.replace("power=2):", 'power=2):\n        """Text."""\n\n        # more')
    code = textwrap.dedent(moved) + "from jaxde.core import contents; print(contents.digest(thing))"
    assert python("-c", code).stdout.strip() == digest(SOURCE)
