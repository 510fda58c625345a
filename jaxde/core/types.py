"""Names for what users and algorithms hand over, whose form is their own and is checked on use."""

from typing import Any, TypeAlias

PyTree: TypeAlias = Any  # arrays or numbers in any container that JAX knows; often shaped like x
BoundsLike: TypeAlias = Any  # pairs, named variables, jaxde's Bounds or SciPy's
ConstraintsLike: TypeAlias = Any  # a function, a Constraint, one of SciPy's, or a list of these
Seed: TypeAlias = Any  # an int or a JAX key; once checked, a key or its two words
Workers: TypeAlias = Any  # a number of processes, an executor, or a Dask client
AlgorithmState: TypeAlias = Any  # the pytree that its `init` returns
Notes: TypeAlias = Any  # the pytree that its `ask` leaves for its `tell`
