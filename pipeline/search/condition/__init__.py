"""From frames to clean baseband samples: the time line, data quality and the front end."""
