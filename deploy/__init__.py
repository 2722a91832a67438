"""From a site file to running devices: keys, bundles, systemd units and SD cards."""
