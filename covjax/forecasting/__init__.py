"""Forecasts in the form that hubs ask for, and their scores."""
