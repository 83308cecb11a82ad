"""Reading scans and tables, and writing results. Units are converted here, once."""
