"""Pure JAX: one step, the loop, keepers and derivatives."""
