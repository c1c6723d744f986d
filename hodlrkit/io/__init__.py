"""Internal: files and pickles."""
