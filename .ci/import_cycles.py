"""Fail if files import each other in a circle. Imports inside functions and for types count."""

import graphlib
import sys

import grimp

graph = grimp.build_graph("jaxrisk", "jaxrisk_kernels", cache_dir=None)
imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
try:
    graphlib.TopologicalSorter(imports).prepare()
except graphlib.CycleError as error:
    sys.exit("import cycle: " + " -> ".join(reversed(error.args[1])))
print(f"No import cycle among {len(imports)} files.")
