"""What fills the terminal, and what its keys do."""
