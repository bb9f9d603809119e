"""The convex functions that the reader knows, each in a file with its formula, curvature, cones and form.

Every file of this folder is imported, and each subclass of `Atom` in it takes part in the reading. `builder`,
`cones`, `matrices` and `powers` hold what several atoms share.
"""

import importlib
import pkgutil

for module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{module.name}")
