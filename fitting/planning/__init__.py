"""From the user's choices to the list of fits that they call for."""
