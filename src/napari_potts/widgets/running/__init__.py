"""Work in the background: the tasks, what runs them, and what is to run next."""
