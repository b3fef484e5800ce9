"""What the public functions accept, and early errors for what they do not."""
