"""How a fit is shown and stored."""
