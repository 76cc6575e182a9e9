"""Maximum likelihood over a finite U."""
