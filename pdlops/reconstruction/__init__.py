"""`reconstruct`: a picture from the operator and the data alone. The solvers do not know of it.

| file | its job |
|---|---|
| `chain.py` | the entry point, and its result |
| `task.py`, `shapes.py` | the checked input, and solves under one clock |
| `pilot.py` | the first picture, by the classical regularizer that suits the data |
| `stages.py` | the convex problems that refine it |
| `pictures.py` | the estimated risk by which one of those is chosen |
| `patches.py`, `prior.py`, `kernels.py` | groups of similar patches, and their quadratic prior |
"""
