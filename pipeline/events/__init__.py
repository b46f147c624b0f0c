"""What the search reports: candidates, coincidences, the status, and segments of live time."""
