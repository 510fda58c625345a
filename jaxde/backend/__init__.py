"""All that knows a jaxpr, an option or attribute of XLA, or JAX's version."""
