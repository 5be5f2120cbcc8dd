import pytest

import optax_adasgd as oa


def with_momentum(learning_rate, gamma):
    """Its G_t is that of the others, so that they can share their tests."""
    return oa.adasgd(learning_rate, gamma, momentum=0.5)


@pytest.fixture(
    params=[oa.adasgd, oa.delayed_adasgd, with_momentum], ids=lambda make: make.__name__
)
def either(request):
    """Each form of the optimizer, for the contract that they share."""
    return request.param
