"""How corrections are recorded and whom they apply to. Indexing reads these; `corrections` writes them."""
