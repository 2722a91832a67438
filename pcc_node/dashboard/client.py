"""Asking a running PCC how it is."""

import aiohttp

from gridpact.errors import CheckFailed, InputError
from pcc_node.dashboard.live import Live

_TIMEOUT_S = 20


async def fetch_live(url: str, token: str) -> Live:
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    try:
        async with (
            aiohttp.ClientSession(headers=headers, timeout=aiohttp.ClientTimeout(_TIMEOUT_S)) as session,
            session.get(url.rstrip("/") + "/api/v1/live", allow_redirects=False) as response,
        ):
            if response.status == 401:
                raise InputError(f"{url}: needs its token; give it as --token or GRIDPACT_TOKEN")
            if response.status == 503:
                return Live(problems=[await response.text()])
            return Live.model_validate_json(await response.read())
    except InputError:
        raise
    except ValueError:
        raise InputError(f"{url}: is not a running PCC's dashboard; check the address") from None
    except (aiohttp.ClientError, TimeoutError):
        raise CheckFailed(f"no PCC answers at {url}; start pcc-node, or give its dashboard's address") from None
