"""What each command does, from files to files. The command line only parses and calls these."""
