"""The command line. Its modules import heavy libraries inside their commands, to start fast."""
