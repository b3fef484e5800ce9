"""`solve_each`: many problems with one operator.

| file | its job |
|---|---|
| `entry_point.py` | the public function |
| `items.py` | from Y and the options to one item for each problem |
| `scheduling.py` | chunks of items, and the threads or the executor that get them |
| `worker.py` | solving a chunk, each problem from its neighbour |
| `solver.py` | `solve`, keeping what it has learnt about the operator |
| `results.py` | stacking the results, and summing up what went wrong |
"""
