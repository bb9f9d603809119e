"""The shared loop, and one file for each method."""
