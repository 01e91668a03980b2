"""What a fit can compute."""
