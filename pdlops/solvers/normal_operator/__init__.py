"""Approximations of K* K."""
