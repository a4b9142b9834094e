"""Support for code that Numba compiles. Private."""
