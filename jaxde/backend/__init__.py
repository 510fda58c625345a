"""All that knows a jaxpr, an option or attribute of XLA, or JAX's version.

Each trick here has a plain way to do without it, which is taken when the trick fails.
"""
