"""Choosing delta from what is known about the noise.

| file | its job |
|---|---|
| `choice.py` | from the options to a ball: the entry point before a run |
| `review.py` | judging that ball by the solution: the entry point after a run |
| `stated.py`, `record.py` | what the user says: ``noise_std``, counts, or a record of the noise |
| `estimate.py`, `floor.py` | what the data show without a fit |
| `models.py` | from both of these, the noise that a search assumes |
| `trials.py` | one rough fit, with its degrees of freedom |
| `risk.py` | which of several fits to take |
| `search.py` | which fits to make |
| `verdict.py` | the level of the noise after a search, and whether it can be believed |
"""
