"""What both forecasters use: screening for faults, the weekly profile, regression and scores."""
