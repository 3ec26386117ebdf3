"""The projection of a user's form on a basis."""
