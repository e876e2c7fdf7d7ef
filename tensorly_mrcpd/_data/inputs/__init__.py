"""What the user gives: containers, encodings, masks and labels, as one checked source."""
