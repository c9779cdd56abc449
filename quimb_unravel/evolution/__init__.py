"""Every solver shares the checked problem and the time loop that are defined here."""
