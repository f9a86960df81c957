"""The attributes that the index keeps, their normal forms, and the rules for matching them."""
