"""What all track methods share: fixes and their errors, models of motion, and the posterior."""
