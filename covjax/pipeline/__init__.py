"""The whole study in one call: runs each part, and hands the results to `report`."""
