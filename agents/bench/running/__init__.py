"""Worker processes, the work that they share, and the folder that their results go to."""
