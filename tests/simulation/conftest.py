import cloudpickle
import pytest


@pytest.fixture(autouse=True, scope="module")
def simulators_travel_whole(request):
    """Or each worker would take seconds to import the test's module, and scikit-learn with it."""
    cloudpickle.register_pickle_by_value(request.module)
    yield
    cloudpickle.unregister_pickle_by_value(request.module)
