"""``loco doctor``: checks of an installation, and of training on its devices."""
