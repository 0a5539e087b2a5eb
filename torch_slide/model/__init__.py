"""From raw data to a fitted model, and that model's evaluation, export and stored formats."""
