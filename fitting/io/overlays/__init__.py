"""Images that go with a scan, on its grid: a mask, labels and known maps."""
