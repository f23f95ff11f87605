"""From the user's frames to columns that mean one thing: roles, waves, labels and missing codes."""
