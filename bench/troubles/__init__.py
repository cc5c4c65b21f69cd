"""The cases of `bad_days.py`, by where the trouble is."""
