"""The method that chooses for each theta."""
