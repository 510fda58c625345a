"""Pure JAX: one step, the loop, history and derivatives."""
