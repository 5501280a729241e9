"""What is worked out from a recorded test."""
