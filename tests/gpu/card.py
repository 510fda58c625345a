"""The GPU that the tests run on, or a CPU that stands in for one."""

import contextlib
import json
import textwrap
from unittest import mock

import jax

from jaxde.backend import layout
from jaxde.runtime import placement
from tests.helpers import python

_uses = []


def is_real():
    return jax.default_backend() != "cpu"


@contextlib.contextmanager
def stand_in():
    """Without a GPU, all that is not sent to the CPU by name gets the accelerators' layout."""
    choose, known = placement.choose, layout.known_platform

    def chosen(job, evaluator, runs, batching):
        on_card = jax.default_device.value is None and evaluator.fun is not None
        return choose(job, evaluator, runs, "vmap" if on_card else batching)

    def platform():
        return "gpu" if jax.default_device.value is None else known()

    with contextlib.ExitStack() as patches:
        if not is_real():
            patches.enter_context(mock.patch.object(placement, "choose", chosen))
            patches.enter_context(mock.patch.object(layout, "known_platform", platform))
        yield


def on_cpu(fun, *args, **options):
    with jax.default_device(jax.devices("cpu")[0]):
        return jax.device_get(fun(*args, **options))


def mock_one():
    """Make a second CPU client JAX's default backend, "card", and note what is sent to it."""
    from jax._src import xla_bridge
    from jax._src.interpreters import pxla

    xla_bridge.register_backend_factory("card", xla_bridge.make_cpu_client, priority=1000)
    put, execute = pxla.batched_device_put, pxla.ExecuteReplicated.__call__

    def noted_put(aval, sharding, arrays, devices, *rest, **more):
        _uses.extend(devices)
        return put(aval, sharding, arrays, devices, *rest, **more)

    def noted_execute(self, *args):
        _uses.extend(self._local_devices)
        return execute(self, *args)

    pxla.batched_device_put, pxla.ExecuteReplicated.__call__ = noted_put, noted_execute


def is_untouched():
    """Whether this process has put nothing on the card."""
    device = jax.devices()[0]
    return not (device.memory_stats()["peak_bytes_in_use"] if is_real() else device in _uses)


def in_new_process(code, alone=False, **env):
    """The JSON that the code prints last. With ``alone``, JAX has the card and no CPU."""
    start = "import json, os, jax, jax.numpy as jnp, numpy as np, jaxde\n"
    start += "from tests.gpu import card\n"
    if not is_real() and env.get("JAX_PLATFORMS") != "cpu":
        start += "card.mock_one()\n"
    name = ("cuda" if is_real() else "card") if alone else None
    done = python("-c", start + textwrap.dedent(code), env={"JAX_PLATFORMS": name, **env})
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])
