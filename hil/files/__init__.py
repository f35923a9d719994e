"""The one place where users' files are read and results are written."""
