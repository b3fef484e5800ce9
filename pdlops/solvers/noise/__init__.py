"""Choosing delta from what is known about the noise.

| file | its job |
|---|---|
| `choice.py` | from the options to a ball: the entry point before a run |
| `review.py` | judging that ball by the solution: the entry point after a run |
| `stated.py`, `record.py` | what the user says: ``noise_std``, or a record of the noise |
| `estimate.py`, `floor.py` | what the data show without a fit |
| `colour.py`, `probes.py` | measures of colour, and probes for white noise |
| `models.py` | from all of these, the noise that a search assumes |
| `trials.py`, `counts.py` | one rough fit with its degrees of freedom; the same for counts |
| `risk.py` | which of several fits to take |
| `walk.py` | which fit to make next |
| `contradiction.py` | whether the fits rule out a stated level |
| `search.py` | making and keeping the fits |
| `verdict.py` | the level of the noise after a search, and whether it can be believed |
| `holdout.py`, `missing.py` | for stopping rules: held-out samples, and a forgotten delta |
"""
