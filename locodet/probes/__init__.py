"""Classification probes of a frozen encoder, and plots of pretraining."""
