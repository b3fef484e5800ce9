"""Solving a problem in which a model stands for K* K, in compiled code."""
