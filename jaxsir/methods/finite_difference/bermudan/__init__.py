"""Bermudan swaptions are priced by induction from the last date of exercise to the first."""
