import pytest

import optax_adasgd as oa


def for_a_network(learning_rate, gamma):
    """Its G_t is that of the others, so that they can share their tests."""
    return oa.adasgd(learning_rate, gamma, relative_gamma=0.0, momentum=0.5)


@pytest.fixture(
    params=[oa.adasgd, oa.delayed_adasgd, for_a_network], ids=lambda make: make.__name__
)
def either(request):
    """Each form of the optimizer, for the contract that they share."""
    return request.param
