"""The paper's experiments, which ``pdlops reproduce`` runs. Nothing here is public.

Each of ``sparse``, ``accelerated`` and ``unmixing`` has the paper's parameters as ``PAPER``, the
names of its files as ``OUTPUTS``, and a function ``run`` that returns a ``Report``.
"""
