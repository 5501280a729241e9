"""cellrig's controller, store, analysis and user interfaces."""

__version__ = "0.1.0"
