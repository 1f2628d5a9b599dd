"""Encoders, each as a sequence of stages. Private."""
