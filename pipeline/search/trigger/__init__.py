"""From clean samples to triggers, with the search's state and its live time."""
