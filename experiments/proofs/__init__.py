"""What `certify` can close, and how fast."""
