"""The forward-backward sweep."""
