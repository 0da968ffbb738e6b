"""Every interpreter that a test starts runs this first, because conftest.py puts its folder on PYTHONPATH.

Numba and torch make millions of objects. Looking through them for garbage takes up to two seconds in each process.
"""

import atexit
import gc

gc.set_threshold(50_000)
atexit.register(gc.freeze)
