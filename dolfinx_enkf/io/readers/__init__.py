"""From a user's file to a table of times and numbers."""
