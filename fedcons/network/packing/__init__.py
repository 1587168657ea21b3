"""How values are put into messages, and read from them."""
