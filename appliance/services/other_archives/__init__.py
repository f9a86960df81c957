"""Answer queries and retrieves on behalf of other archives."""
