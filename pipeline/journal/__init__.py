"""What the service keeps in its state folder: candidates, live time, models and raw samples."""
