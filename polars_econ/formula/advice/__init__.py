"""What a user probably meant, and the remedy. These files word errors and warnings, and never change a result."""
