"""The forecaster of both families: it judges readings, follows levels, and weighs the rest."""
