"""When each row of a user's file holds."""
