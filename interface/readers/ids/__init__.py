"""Gene ids: which column holds them, their kinds, and the tables that join them."""
