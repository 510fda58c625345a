"""Tests for a GPU: ``pytest tests/gpu``. Without one, a CPU runs the accelerators' programs."""

import jax
import pytest

from tests.gpu import card


@pytest.fixture(autouse=True)
def _on_the_card():
    with card.stand_in():
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


def pytest_terminal_summary(terminalreporter):
    kind = jax.devices()[0].device_kind
    terminalreporter.write_line(f"tests/gpu ran on: {kind}, JAX {jax.__version__}")
