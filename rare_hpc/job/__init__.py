"""What the user asks for: settings, job files, and the model that a job names."""
