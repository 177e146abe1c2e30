"""The one loop: a policy picks a phase, the phase runs, and the certifier bounds the gap."""
