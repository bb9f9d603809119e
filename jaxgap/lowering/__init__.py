"""From readings to what a method takes: `forms` for the specialised methods, or `cones` for the general one."""
