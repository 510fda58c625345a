"""Every published algorithm again, in plain NumPy, written from its specification.

Nothing here calls jaxde's operators. Each function makes a whole run against a ``Run``, which
supplies the random draws and the values.
"""
