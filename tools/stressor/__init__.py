"""Ill treatment that an archive must survive: damage, killed writers and long, busy mounts."""
