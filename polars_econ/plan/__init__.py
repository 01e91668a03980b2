"""Tables as plans."""
