"""Finding and decoding images, for the checks, pretraining and every evaluation."""
