"""The methods of `solve`, a file or folder for each. `plan.py` gives their order."""
