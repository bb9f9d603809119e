"""Lower bounds on min D, proved from cuts."""
