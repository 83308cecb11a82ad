"""BIDS datasets. The few rules needed are written out here, because pybids would bring in pandas and a database."""
