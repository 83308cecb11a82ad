"""The steps of a fit. `fitting/pipeline.py` lists them in order."""
