"""From the rows of the table of volumes to one scan, and from that to `Data`."""
