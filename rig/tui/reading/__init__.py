"""What the screens show, read from the store in worker threads. Nothing here draws."""
