"""What a release loses, and what it lets an outsider learn."""
