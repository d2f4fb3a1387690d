"""The steps that bring raw assignments and events into their clean form, or stop the run and say why they can't."""
