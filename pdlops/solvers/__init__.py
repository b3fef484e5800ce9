"""One loop on PyLops' ``Solver``, and the iterations that it drives."""
