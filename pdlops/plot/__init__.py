"""Figures from results. Functions that draw on axes take them as ``ax`` and return them."""

from pdlops.plot.maps import abundance_map, false_colour, residual_map, unmixing_overview

__all__ = ["abundance_map", "false_colour", "residual_map", "unmixing_overview"]
