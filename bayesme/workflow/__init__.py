"""What is done with fits, whatever their design."""
