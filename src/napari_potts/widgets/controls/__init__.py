"""What the user sets and presses, what that does, and what the dock says in return."""
