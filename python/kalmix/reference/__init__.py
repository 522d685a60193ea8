"""Everything that the compiled core does, in plain NumPy and short enough to check by eye.

It shares no arithmetic with the core. Use it through ``backend="reference"``,
``KALMIX_BACKEND=reference`` or `kalmix.cross_check`; its modules are private.
"""
