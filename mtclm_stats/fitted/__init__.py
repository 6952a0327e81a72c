"""What a fit knows, without the methods that users call: its description, estimates and source; and prediction."""
