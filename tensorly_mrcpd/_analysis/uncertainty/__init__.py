"""Standard errors, and what they presume."""
