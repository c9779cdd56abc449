"""Master equations and circuits become layers of local channels here."""
