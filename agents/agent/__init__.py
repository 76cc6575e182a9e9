"""What every agent shares: predicting in the user's labels, piloting and saving."""
