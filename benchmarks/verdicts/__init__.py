"""How often `success` is wrong, on seeded problems whose minima are known."""
