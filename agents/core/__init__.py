"""What every agent shares: its base class, its inputs, folds and saving."""
