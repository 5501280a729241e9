"""Simulated cells and chambers, behind emulators of the instruments' wire protocols."""
