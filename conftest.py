"""The names that the examples in docstrings take as imported."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde


@pytest.fixture(autouse=True)
def _imports(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jaxde=jaxde)
