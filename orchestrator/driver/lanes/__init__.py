"""Handing out each system's runs, and recording what comes back."""
