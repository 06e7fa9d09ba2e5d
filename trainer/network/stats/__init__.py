"""What both forecasters stand on: screening, the weekly profile, regression and scores."""
