"""What a fit is made from, and what it holds."""
