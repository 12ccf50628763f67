"""What each page says, apart from its format."""
