"""From a site file to running devices: keys, bundles, systemd units and SD cards."""

import gridpact  # noqa: F401  (it keeps this package's old names importable)
