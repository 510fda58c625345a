"""A ``Solver``'s state, from the nested dicts that Flax or Orbax read without a target."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde.algorithms.auto.probing import ProbingPortfolio
from jaxde.core.seeds import as_seed
from jaxde.engine import transitions
from jaxde.engine.job import Job, State, by_name, named
from jaxde.storage.migration import in_todays_form


def _is_before_the_probe(job: Job, arrays: dict[str, Any]) -> bool:
    was_default = "algorithm.opening" in arrays and "algorithm.findings.loose" not in arrays
    return was_default and isinstance(job.algorithm, ProbingPortfolio)


def restored(job: Job, saved: Any) -> State:
    """The state that was saved; or several, along leading axes.

    A default that had no probe yet starts its searches again, from round its best point.
    """
    form = jax.eval_shape(transitions.begin, job, as_seed(0))
    arrays = {name: np.asarray(a) for name, a in by_name(saved).items()}
    if "nfev" not in arrays or "best.x" not in arrays:
        raise ValueError("restore needs a Solver's state, as Flax or Orbax read it with no target")
    lead, kinds = arrays["nfev"].shape, named(form)
    is_old = _is_before_the_probe(job, arrays) and arrays["best.x"].shape[-1] == job.space.dim
    if is_old:
        rows = {
            name: a.reshape(-1, *a.shape[len(lead) :])
            for name, a in arrays.items()
            if not name.startswith("asked.")
        }
        rows = in_todays_form(rows, job, form)
        arrays = {name: a.reshape(lead + a.shape[1:]) for name, a in rows.items()}
    wanted = {name: (lead + kind.shape, kind.dtype) for name, kind in kinds.items()}
    found = {name: (a.shape, a.dtype) for name, a in arrays.items()}
    for name in sorted(wanted | found):
        if wanted.get(name) != found.get(name):
            raise ValueError(
                f"the state was saved by another Solver, or at another precision: its {name} is "
                f"{found.get(name, 'absent')}, and this one's {wanted.get(name, 'absent')}"
            )
    state = jax.tree.unflatten(jax.tree.structure(form), [jnp.asarray(arrays[k]) for k in kinds])
    ask: Any = functools.partial(transitions.asked_again, job)
    for _ in lead:
        ask = jax.vmap(ask)
    return ask(state) if is_old else state
