"""Run by Home Assistant's own Python: starts it with its API and no more, and prints a long-lived token.

Its usual start would also load its frontend and its discovery, and install what those need.
"""

import asyncio
import sys
from datetime import timedelta

from homeassistant import auth, bootstrap, config, config_entries, core, loader, setup


async def main(folder):
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    settings = await config.async_hass_config_yaml(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, settings)
    await bootstrap.async_load_base_functionality(hass)
    hass.auth = await auth.auth_manager_from_config(hass, [], [])
    for domain in "homeassistant", *settings:
        assert await setup.async_setup_component(hass, domain, settings), domain

    user = await hass.auth.async_create_user("gridpact", group_ids=[auth.const.GROUP_ID_ADMIN])
    kind = auth.models.TOKEN_TYPE_LONG_LIVED_ACCESS_TOKEN
    refresh = await hass.auth.async_create_refresh_token(
        user, client_name="gridpact", token_type=kind, access_token_expiration=timedelta(days=1)
    )
    await hass.async_start()
    print(hass.auth.async_create_access_token(refresh), flush=True)
    await asyncio.Future()


asyncio.run(main(sys.argv[1]))
