"""Measurements beside peers. Run each as ``python -m bench.NAME``."""
