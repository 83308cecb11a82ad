"""The numerical experiments of Feng, Liu, Anh and Qin (2021)."""
