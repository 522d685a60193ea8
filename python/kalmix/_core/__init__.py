"""The extension modules, one for each instruction set. `__init__.pyi` says what they offer."""
