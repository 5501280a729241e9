"""The first contact with real instruments: what answers, how fast, and why not."""
