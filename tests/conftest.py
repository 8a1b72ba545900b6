"""Orders the tests so that no core is left idle at the end, and keeps the garbage collector from slowing them."""

import gc

LONGEST_TESTS = "test_hundreds_of_random_actions", "test_samples_open_with_fitting_settings"


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.name.startswith(LONGEST_TESTS))


def pytest_collection_finish():
    """Every closed viewer collects garbage, and would walk through all imported libraries each time."""
    gc.collect()
    gc.freeze()
