"""The layouts that users store, and the codec between them and the solver's own state."""
