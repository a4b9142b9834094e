"""These modules let Python and Numba share C structs of numbers and array pointers.

Numba's own records cannot hold pointers, and its struct references count a reference at every read
of an array. Each kernel's name also gets a hash of its callees, because Numba's cache notices edits
only in the kernel's own file.

This rests on Numba's private interfaces, so `pyproject.toml` caps Numba's version. Before you raise
the cap, check the hooks that `numba_types.py` and `jit.py` import. Then run the planner's and the
policies' tests from an empty cache, and `freshslot bench --only decisions`.
"""
