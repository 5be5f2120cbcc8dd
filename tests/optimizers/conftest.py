import pytest

import optax_adasgd as oa


@pytest.fixture(params=[oa.adasgd, oa.delayed_adasgd], ids=lambda make: make.__name__)
def either(request):
    """Both step sizes, for the contract that they share."""
    return request.param
