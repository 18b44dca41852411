"""The observations, the network that they form, and starting values by sequential union."""
