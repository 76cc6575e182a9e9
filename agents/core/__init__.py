"""What every agent shares: its inputs, costs, folds and saving."""
