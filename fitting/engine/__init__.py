"""The compiled core of a fit. It sees signals scaled to a peak of 1, and times scaled to a last echo of 1."""
