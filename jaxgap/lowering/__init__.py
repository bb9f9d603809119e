"""From readings to what a method takes: `forms` for the specialised ones, `cones` for the general one."""
