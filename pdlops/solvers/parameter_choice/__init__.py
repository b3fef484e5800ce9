"""Choosing delta from what is known about the noise.

| file | its job |
|---|---|
| `choice.py` | from the options to a ball: the entry point before a run |
| `review.py` | judging that ball by the solution: the entry point after a run |
| `search.py` | bracketing the best weight, from smooth fits to rough ones |
| `risk.py` | the score that ends the search and picks a fit |
| `fits.py`, `counts.py`, `robust.py` | one rough fit: of squares, of counts, of an l1 misfit |
| `probes.py` | the perturbation that counts a fit's degrees of freedom |
| `stated.py`, `record.py` | what the user says: ``noise_std``, or a record of the noise |
| `differences.py`, `coloured_noise.py` | what differences of y show, of white and of coloured noise
| | `models.py` | from both, the noise that a search assumes | | `level.py` | the level of the noise
after a search, and whether it can be believed | | `flaws.py` | what the residual says is wrong with
the data |
"""
