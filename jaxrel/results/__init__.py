"""What the methods return, and how it prints."""
