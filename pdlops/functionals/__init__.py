"""Regularizers, fidelities, smooth terms and geometries."""
