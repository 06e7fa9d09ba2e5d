"""From the user's tables to checked trips, with their outliers marked."""
